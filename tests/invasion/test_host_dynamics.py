"""R0 through the disease-free state. Uniform logistic hosts have a mean density of a/b on any motion."""

import pytest

import fem_epi


def logistic_hosts(a, b):
    model = fem_epi.Model.builtin("sis-logistic", f="S", d_S=0.1, d_I=0.1, beta=3, gamma=1, a=a, b=b)
    motion = fem_epi.Scaling("1 + 0.3*sin(2*pi*t)", period=1)
    return fem_epi.Problem(
        model, {"shape": "interval", "bounds": [0, 1], "size": 0.25}, motion, initial={"S": 1}
    )


@pytest.mark.parametrize("rate", [1e-5, 1, 1e4])
def test_hosts_far_slower_or_faster_than_the_seasons(rate):
    assert logistic_hosts(rate, rate / 2).r0().value == pytest.approx(6, rel=1e-6)


def test_hosts_that_die_out_give_zero_with_a_warning():
    with pytest.warns(fem_epi.FemEpiWarning, match="dies out even without the disease"):
        assert logistic_hosts(-1, 1).r0().value == 0


@pytest.mark.filterwarnings("ignore:R0 depends on")
def test_a_threshold_in_a_range_where_the_hosts_die_out_at_one_end():
    assert logistic_hosts(1, 1).threshold("a", -0.2, 0.7).roots == pytest.approx([1 / 3], rel=1e-5)
