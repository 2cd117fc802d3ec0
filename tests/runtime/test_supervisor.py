"""What the supervisor makes of silences and deaths, and when.

The clock is virtual, and the workers are puppets. `test_faults.py` has real processes and sockets.
"""

import math
from types import SimpleNamespace

import pytest
import trio
from trio.testing import MockClock

from streamrx.config.runtime import Runtime
from streamrx.errors import RunError
from streamrx.runtime.workers.control import plain_errors
from streamrx.runtime.workers.roster import Workers
from streamrx.runtime.workers.supervisor import Supervised, Supervisor
from streamrx.wiring import protocol
from streamrx.wiring.placement import place_locally
from streamrx.wiring.protocol import BEAT_SECONDS, Rejections


class Puppet:
    """One life of a worker. It beats at once when it is wired, and moves on with every beat."""

    def __init__(self, token, starts_at):
        self.token, self.silent_until = token, starts_at
        self.generation = self.progress = 0
        self.is_moving, self.unheard, self.exit = True, (), ""

    def beat(self):
        self.progress += self.is_moving
        return protocol.Beat(
            self.token, 1, (), self.generation, self.unheard, self.progress, 0, (), (), (), ""
        )


class Run:
    """A real supervisor and roster. This stands in for their launcher, their link and the dispatcher."""

    def __init__(self, starting_seconds=1, cpu_share=0.0, **options):
        """A worker that is starting gets `cpu_share` of a core."""
        self._cpu_share = cpu_share
        self.lives, self.told, self.resends, self.rejections = [], [], 0, Rejections()
        self.completed, self.expects_progress = 0, True
        self._starting_seconds, self._alive = starting_seconds, {}
        self._to_supervisor, self._from_workers = trio.open_memory_channel(math.inf)
        runtime, (own, other) = Runtime(**{"patience": 5} | options), place_locally(2, 1)
        process = SimpleNamespace(
            addresses=(),
            unheard=(),
            progress=0,
            rejections=Rejections(),
            wire=lambda wiring: None,
            first_wait=lambda: None,
            wait_all_heard=trio.sleep_forever,
        )
        workers = Workers([other], "", link=self, launcher=self, digest="")
        parts = Supervised(own, process, self, workers, SimpleNamespace(refused=set()))
        self.supervisor = Supervisor(parts, runtime, runtime.patience, None, self.told.append)

    @property
    def worker(self):
        return self.lives[-1]

    async def keep_beating(self):
        while True:
            for each in self._alive.values():
                self._beat(each)
            await trio.sleep(BEAT_SECONDS)

    async def silence(self, seconds):
        """Of the present worker. Returns when a successor, if there is one, is at work too."""
        self.worker.silent_until = trio.current_time() + seconds
        await trio.sleep(seconds + 2)

    async def death(self):
        self.worker.exit = "exited with status 7"
        await trio.sleep(2)

    def _beat(self, puppet):
        if trio.current_time() >= puppet.silent_until and not puppet.exit:
            self._to_supervisor.send_nowait((puppet.token, puppet.beat()))

    def run_exactly(self, wanted, settings):
        new = [
            Puppet(token, trio.current_time() + self._starting_seconds)
            for token in wanted.keys() - self._alive
        ]
        self.lives += new
        self._alive = {each.token: each for each in self.lives if each.token in wanted}

    def exits(self):
        return {str(token): each.exit for token, each in self._alive.items() if each.exit}

    def cpu_seconds(self):
        born = {token: each.silent_until - self._starting_seconds for token, each in self._alive.items()}
        return {str(token): self._cpu_share * (trio.current_time() - at) for token, at in born.items()}

    def send(self, wiring, peer):
        if (puppet := self._alive.get(peer)) and trio.current_time() >= puppet.silent_until:
            puppet.generation = wiring.generation
            self._beat(puppet)

    async def receive(self):
        return await self._from_workers.receive()

    def hold(self):
        pass

    def resend(self):
        self.resends += 1


def supervised(story, **options):
    """Play `story` once the pipeline is wired. Returns the run."""

    async def play():
        run = Run(**options)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(run.supervisor.run)
            nursery.start_soon(run.keep_beating)
            await run.supervisor.begin()
            await story(run)
            nursery.cancel_scope.cancel()
        return run

    with plain_errors():
        return trio.run(play, clock=MockClock(autojump_threshold=0))


@pytest.mark.parametrize(("seconds", "lives"), [(4.5, 1), (5.5, 2)])
def test_a_worker_is_replaced_once_its_silence_outlasts_the_patience(seconds, lives):
    run = supervised(lambda run: run.silence(seconds))
    assert len(run.lives) == run.resends == lives
    assert ["fell silent for 5." in line for line in run.told] == [True] * (lives - 1)


def test_work_that_outlasts_the_patience_in_every_new_worker_is_given_longer():
    async def story(run):
        for _ in range(4):
            await run.silence(7.5)

    run = supervised(story)
    assert ["the patience is now 10 s" in line for line in run.told] == [False, True]
    assert len(run.lives) == run.resends == 3


def test_silences_with_finished_batches_between_them_leave_the_patience_alone():
    async def story(run):
        for _ in range(4):
            await run.silence(7.5)
            run.completed += 1

    run = supervised(story, restarts=1)
    assert ["patience" in line for line in run.told] == [False] * 4


def test_the_patience_grows_at_most_eightfold():
    async def story(run):
        for _ in range(6):
            await run.silence(9)

    told = supervised(story, patience=1, restarts=50).told
    assert [line.partition("patience is now ")[2] for line in told] == ["", "2 s.", "4 s.", "8 s.", "", ""]


def test_restarts_count_only_while_no_batch_is_finished():
    async def story(run):
        for _ in range(3):
            await run.death()
            await run.death()
            run.completed += 1
        for _ in range(4):
            lives.append(len(run.lives))
            await run.death()

    lives = []
    with pytest.raises(RunError, match="status 7, and 2 restarts in a row have not helped"):
        supervised(story, restarts=2)
    assert lives == [7, 8, 9]


@pytest.mark.parametrize("has_work", [True, False])
def test_standing_still_is_a_stall_only_while_there_is_work(has_work):
    async def story(run):
        run.worker.is_moving, run.expects_progress = False, has_work
        await trio.sleep(8)

    run = supervised(story)
    assert ["no actor has moved for 5." in line for line in run.told] == [True] * has_work
    assert (len(run.lives), run.resends) == (1, 1 + has_work)


def test_a_link_that_stays_dead_is_wired_anew_until_it_is_time_to_give_up():
    async def story(run):
        run.worker.is_moving, run.worker.unheard = False, ("decoder-1 to sink",)
        for _ in range(10):
            await trio.sleep(10)
            generations.append(run.worker.generation)

    generations = []
    with pytest.raises(RunError, match="gave up after 60 s: no link from decoder-1 to sink"):
        supervised(story, give_up=60)
    assert generations == [2, 2, 3, 3, 4, 4]  # At the stall, and then after every four times the patience.


def test_a_worker_has_a_quarter_of_give_up_more_for_its_first_word():
    assert not supervised(lambda run: trio.sleep(1), give_up=60, starting_seconds=19).told
    with pytest.raises(RunError, match="gave up after 60 s: no word from"):
        supervised(lambda run: trio.sleep(1), give_up=60, starting_seconds=21)


def test_a_worker_that_is_still_loading_on_a_busy_machine_is_waited_for():
    run = supervised(lambda run: trio.sleep(1), give_up=60, starting_seconds=400, cpu_share=0.01)
    assert (len(run.lives), run.told) == (1, [])


def test_ctrl_c_is_not_lost_when_it_meets_an_error():
    with pytest.raises(KeyboardInterrupt), plain_errors():
        raise BaseExceptionGroup("", [RunError("refused"), BaseExceptionGroup("", [KeyboardInterrupt()])])


def test_a_worker_that_computes_for_ever_is_not_and_nobody_is_told_to_check_keys():
    with pytest.raises(RunError, match=r"no word from .* longer --give-up") as failure:
        supervised(lambda run: trio.sleep(1), give_up=60, starting_seconds=1e6, cpu_share=1.0)
    assert "keys" not in str(failure.value)
