import pytest

import netreg as nr
from netreg import _memory
from netreg.inference.leave_out_se import _figures


@pytest.mark.parametrize(
    "errors",
    [
        lambda res: res.variance_components().bse,
        lambda res: res.variance_components().conf_int(),
        lambda res: res.components_by("year", errors="model").bse,
        lambda res: res.components_by("year", errors="simulated").bse,
    ],
)
def test_standard_errors_that_cannot_fit_are_refused_before_any_work(errors, monkeypatch):
    df = nr.datasets.simulate_panel(600, 30, 3, move_rate=0.3)
    res = nr.twfe("wage ~ fe(worker) + fe(firm)", df).fit()
    monkeypatch.setattr(_figures, "BYTES_PER_UNIT", 1e6)
    monkeypatch.setattr(_memory, "memory_limit", lambda: 2e8)
    with monkeypatch.context() as patch:
        patch.setattr(_figures, "VarianceModel", lambda *given: pytest.fail("work began"))
        with pytest.raises(nr.TooLargeError, match="A standard error on .* units needs about"):
            errors(res)
    monkeypatch.setattr(_memory, "memory_limit", lambda: 1e10)
    assert errors(res).notna().any(axis=None)
