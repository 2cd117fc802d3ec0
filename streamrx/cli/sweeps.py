from streamrx.cli.flags import EFFORT as EFFORT  # MOVED
from streamrx.cli.flags import CsvFlag as CsvFlag  # MOVED
from streamrx.cli.flags import SchedulerFlag as SchedulerFlag  # MOVED
from streamrx.cli.flags import WorkersFlag as WorkersFlag  # MOVED
from streamrx.cli.flags import check_one_reader as check_one_reader  # MOVED
from streamrx.cli.flags import grid_of as grid_of  # MOVED
