from streamrx.sources.wrapper import Watched as Watched  # MOVED
