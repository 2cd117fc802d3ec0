from streamrx.files.documents import read_toml as read_toml  # MOVED
