"""The comparison table and the command line."""

import numpy as np
import pytest
from scipy import stats

import dsim
from dsim.__main__ import main
from dsim.estimators import FD
from dsim.samplers import Normal, Uniform
from helpers import assert_gradient

digital = dsim.Model(lambda theta, u: Normal(loc=theta).sample(u[0]) > 1, 1)


def test_a_biased_method_stands_out():
    table = dsim.compare(digital, 0.0, methods=["ipa", "sf", "mvd", FD(step=1.0), FD(step=0.05)])
    assert list(table) == ["ipa", "sf", "mvd", "fd", "fd 2"]
    for name in ("sf", "mvd"):
        row = table[name]
        assert_gradient(row.result, stats.norm.pdf(1))
        assert row.disagreement < 4.5
        assert row.variance == pytest.approx(row.result.grad_stderr**2 * 100_000)
        assert row.work_normalised_variance == row.result.grad_stderr**2 * row.result.seconds
    assert table["ipa"].disagreement > 100
    assert "may be biased" in table["ipa"].note and "biased" in table["fd"].note
    assert "! " in str(table)


def test_a_method_that_does_not_apply_says_why():
    model = dsim.Model(lambda theta, u: Uniform(high=theta).sample(u[0]), 1)
    table = dsim.compare(model, 2.0, methods={"score": "sf", "path": "ipa"})
    assert table["score"].result is None
    assert "moves the support" in str(table)
    assert np.isnan(table["path"].disagreement)


def test_the_main_job(capsys):
    main(["digital", "-n", "2e4", "--methods", "ipa", "mvd"])
    printed = capsys.readouterr().out
    assert "95% interval" in printed and "d/d volatility" in printed
    assert "ipa: IPA may be biased" in printed


@pytest.mark.parametrize(("arguments", "code"), [(["--help"], 0), (["-n", "1"], 2), (["what"], 2)])
def test_help_and_bad_flags(arguments, code, capsys):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert stop.value.code == code
    assert "usage: python -m dsim" in "".join(capsys.readouterr())
