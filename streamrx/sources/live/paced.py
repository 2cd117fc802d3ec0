from streamrx.sources.wrapper import Paced as Paced  # MOVED
