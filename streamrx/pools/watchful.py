from streamrx.pools.base import PATIENCE_SECONDS as PATIENCE_SECONDS  # MOVED
from streamrx.pools.base import WatchfulPool as WatchfulPool  # MOVED
