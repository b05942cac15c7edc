import pytest
from systems import PATCH

import cirq_eigenphase as ce


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("reading") / "h.txt"

    def read(content, qubits=PATCH[:3], **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return ce.read_hamiltonian(path, qubits, **options)

    return read
