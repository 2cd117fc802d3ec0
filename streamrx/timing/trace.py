from streamrx.timing.wall import TraceLog as TraceLog  # MOVED
