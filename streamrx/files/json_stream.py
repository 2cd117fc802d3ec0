from streamrx.files.documents import members as members  # MOVED
