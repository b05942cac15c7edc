"""A stand-in for IBM's service behind a primitive, with its real options and errors, over Aer."""

from types import SimpleNamespace

from aer_chip import AerChip
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.exceptions import IBMRuntimeError, RuntimeJobNotFound
from qiskit_ibm_runtime.options_models.sampler import SamplerOptions


class Job:
    def __init__(self, service, name, result, tags):
        self.service, self.name, self.found, self.tags = service, name, result, tags
        self.account, self.cancelled = service.account, False

    def job_id(self):
        return self.name

    def status(self):
        if self.service.is_busy():
            raise RequestsApiError("too many requests", 429)
        return "CANCELLED" if self.cancelled else "DONE"

    def result(self):
        self.status()
        return self.found

    def cancel(self):
        self.cancelled = True


class Service:
    """`fates` has, by a job's number, a function that is called with it once it has arrived.

    The next `busy` requests are refused.
    """

    def __init__(self, backend, qubits, terms, fates=None):
        self.chip, self.backend, self.fates = AerChip(backend, qubits, terms), backend, fates or {}
        self.every_job, self.account, self.busy = [], "lab", 0

    def is_busy(self):
        self.busy -= 1
        return self.busy >= 0

    def active_instance(self):
        return self.account

    def _visible(self):
        if self.is_busy():
            raise IBMRuntimeError("Failed to retrieve job: 503")
        return [job for job in self.every_job if job.account == self.account]

    def job(self, job_id):
        for job in self._visible():
            if job.name == job_id:
                return job
        raise RuntimeJobNotFound(job_id)

    def jobs(self, job_tags):
        return [job for job in self._visible() if set(job_tags) <= set(job.tags)]

    def primitive(self):
        """A new one, as a new process would make."""
        options = SamplerOptions()

        def run(pubs):
            number, tags = len(self.every_job), list(options.environment.job_tags)
            self.every_job.append(Job(self, f"job{number}", self.chip.run(pubs).result(), tags))
            self.fates.get(number, lambda job: None)(self.every_job[-1])
            return self.every_job[-1]

        backend = SimpleNamespace(name=self.backend.name, service=self)
        return SimpleNamespace(options=options, backend=lambda: backend, run=run)
