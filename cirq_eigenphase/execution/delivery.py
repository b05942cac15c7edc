"""Seeing one job through: it is sent again only if it failed, or surely never arrived."""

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
    each change of it. With `resend`, a job that cannot be found is given up."""

    queue: Queue
    parcel: Parcel
    ticket: Ticket
    store: Callable[[Ticket], None]
    resend: bool = False

    async def results(self, stopped: Callable[[], bool]) -> Results | None:
        """None if the run was `stopped` meanwhile."""
        for attempt, pause in enumerate([*retries.BACK_OFF_SECONDS, None], start=1):
            try:
                return await self._attempt()
            except EigenphaseError:
                raise
            except (Exception, asyncio.CancelledError) as error:
                if cause := await self._lasting_cause(error):
                    raise self._stopped_by(cause, "") from cause
                if pause is None:
                    raise self._stopped_by(error, f", on each of {attempt} attempts") from error
            if self.queue.in_flight:
                await duet.sleep(pause)
            else:
                time.sleep(pause)
            if stopped():
                break
        return None

    def _stopped_by(self, error: BaseException, how_often: str) -> SamplerError:
        left = " The job was left as it is: a resumed run looks for it." * bool(self.ticket.job_id)
        return SamplerError(f"The sampler raised {type(error).__name__}{how_often}: {error}.{left}")

    async def _attempt(self) -> Results:
        job_id = self.ticket.job_id
        state = await self.queue.state(job_id) if job_id else State.ABSENT
        if state is State.CANCELLED:
            raise self._cancelled()
        if state is State.DONE:
            return await self._collect()
        if state is not State.ABSENT:
            return await self.queue.results(job_id, self.parcel)
        if job_id and self.queue.may_hide(job_id, self.ticket.account):
            if not self.resend:
                raise SamplerError(
                    f"The job {job_id} was sent, but cannot be found, so it was not sent again. "
                    "Resume under the account that sent it; or, if it is gone for good, with "
                    "Run.execute(sampler, resend=True) or --resend."
                )
            self._lose()
        return await self.queue.run(self.parcel, self.ticket.job_id or None, self._sent)

    async def _collect(self) -> Results:
        try:
            return await self.queue.results(self.ticket.job_id, self.parcel)
        except Exception as error:
            if retries.is_of_the_connection(error):
                raise
            raise self.unreadable(error) from error

    def unreadable(self, error: Exception) -> SamplerError:
        """Gives up a finished job, so that it does not block its run for good."""
        if not (job_id := self.ticket.job_id):
            return SamplerError(str(error))
        self._lose()
        return SamplerError(
            f"The job {job_id} has finished, but its results cannot be read "
            f"({type(error).__name__}: {str(error).rstrip('.')}). A resumed run sends it again."
        )

    def _sent(self, job_id: str) -> None:
        self.ticket = attrs.evolve(self.ticket, job_id=job_id, account=self.queue.account)
        self.store(self.ticket)

    def _lose(self) -> None:
        self.store(attrs.evolve(self.ticket, lost=True))
        self.ticket = attrs.evolve(self.ticket, job_id="")

    def _cancelled(self) -> SamplerError:
        job_id = self.ticket.job_id
        self._lose()
        return SamplerError(f"The job {job_id} was cancelled. A resumed run sends it again.")

    async def _known_state(self) -> State | None:
        """None if the service does not say."""
        if not self.ticket.job_id:
            return State.ABSENT
        with contextlib.suppress(Exception):  # the next attempt asks again, before it sends
            return await self.queue.state(self.ticket.job_id)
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
        if state in (State.FAILED, State.ABSENT):
            return None if self.queue.sends_again and retries.can_pass(error) else error
        return None

    async def abandon(self) -> None:
        """A job that is done, or cannot be reached, keeps its ticket."""
        if self.ticket.job_id:
            with contextlib.suppress(Exception):
                await self.queue.cancel(self.ticket.job_id)
        await self.note_if_cancelled()

    async def note_if_cancelled(self) -> None:
        if await self._known_state() is State.CANCELLED:
            self._lose()
