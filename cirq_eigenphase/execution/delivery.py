"""Seeing one job through: it is sent again only if it failed, or never arrived."""

import asyncio
import contextlib
import time
from collections.abc import Callable

import attrs
import duet

from cirq_eigenphase.errors import EigenphaseError, SamplerError
from cirq_eigenphase.execution import retries
from cirq_eigenphase.execution.batching import Ticket
from cirq_eigenphase.execution.queues import Parcel, Queue, Results, State


@attrs.define
class Delivery:
    """`ticket` has no id until the job is sent, unless an earlier process sent it. `store` keeps
    each change of it."""

    queue: Queue
    parcel: Parcel
    ticket: Ticket
    store: Callable[[Ticket], None]
    _sent_here: bool = False

    async def results(self, stopped: Callable[[], bool]) -> Results | None:
        """None if the run was `stopped` meanwhile."""
        for attempt, pause in enumerate([*retries.BACK_OFF_SECONDS, None], start=1):
            try:
                return await self._attempt()
            except EigenphaseError:
                raise
            except (Exception, asyncio.CancelledError) as error:
                if cause := await self._lasting_cause(error) or (error if pause is None else None):
                    tries = f", on each of {attempt} attempts" if pause is None else ""
                    raise SamplerError(
                        f"The sampler raised {type(cause).__name__}{tries}: {cause}."
                    ) from cause
            if self.queue.in_flight:
                await duet.sleep(pause or 0)
            else:
                time.sleep(pause or 0)
            if stopped():
                break
        return None

    async def _attempt(self) -> Results:
        job_id = self.ticket.job_id
        state = await self.queue.state(job_id) if job_id else State.ABSENT
        if state is State.CANCELLED:
            raise self._cancelled()
        if state is not State.ABSENT:
            return await self.queue.results(job_id, self.parcel)
        return await self.queue.run(self.parcel, job_id if self._sent_here else None, self._sent)

    def _sent(self, job_id: str) -> None:
        self.ticket, self._sent_here = attrs.evolve(self.ticket, job_id=job_id), True
        self.store(self.ticket)

    def _lose(self) -> None:
        self.store(attrs.evolve(self.ticket, lost=True))
        self.ticket, self._sent_here = attrs.evolve(self.ticket, job_id=""), False

    def _cancelled(self) -> SamplerError:
        job_id = self.ticket.job_id
        self._lose()
        return SamplerError(f"The job {job_id} was cancelled. A resumed run sends it again.")

    async def _known_state(self) -> State | None:
        with contextlib.suppress(Exception):  # the next attempt asks again, before it sends
            return await self.queue.state(self.ticket.job_id) if self.ticket.job_id else None
        return None

    async def _lasting_cause(self, error: BaseException) -> BaseException | None:
        """What has become of the job outranks what the connection made of it."""
        state = await self._known_state()
        if state is State.CANCELLED:
            raise self._cancelled() from error
        if state is State.FAILED:
            try:
                await self.queue.results(self.ticket.job_id, self.parcel)
            except Exception as failure:
                error = failure
            self._lose()
        return None if state is State.ALIVE or retries.can_pass(error) else error

    async def abandon(self) -> None:
        """A job that is done, or cannot be reached, keeps its ticket for a resumed run."""
        if self.ticket.job_id:
            with contextlib.suppress(Exception):
                await self.queue.cancel(self.ticket.job_id)
        await self.note_if_cancelled()

    async def note_if_cancelled(self) -> None:
        if await self._known_state() is State.CANCELLED:
            self._lose()
