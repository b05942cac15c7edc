import cirq
from runs import device, estimate
from systems import distance, random_hamiltonian

import cirq_eigenphase as ce


def test_results_export_and_keep_users_text_as_text(tmp_path):
    qubits = [cirq.NamedQubit("=SUM(A1)$x^$"), cirq.NamedQubit("<script>alert(1)</script>")]
    target, h = ce.Target.ideal(qubits), random_hamiltonian(qubits, 4, 0)
    sampler = ce.HamiltonianSampler(h, target, 0)
    options = {"locality": 2, "norm_bound": 1, "epsilon": 0.05, "seed": 0}
    learned = ce.learn(sampler, target, sparsity=4, **options)
    for result in (learned, ce.certify(sampler, target, -h, **options), estimate(device(), None)):
        assert cirq.read_json(json_text=cirq.to_json(result)) == result
        page = result.to_html("kHz")
        assert "<script" not in page + result._repr_html_()
        assert page.count('src="data:image/png') == page.count("src=") >= 3
        assert result.plot().get_title()
    learned.to_csv(tmp_path / "h.csv")
    assert ",'=SUM(A1)" in (tmp_path / "h.csv").read_text()
    assert distance(ce.read_hamiltonian(tmp_path / "h.csv", qubits), learned.hamiltonian) < 1e-12
