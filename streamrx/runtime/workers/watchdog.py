from streamrx.runtime.workers.supervisor import Watchdog as Watchdog  # MOVED
