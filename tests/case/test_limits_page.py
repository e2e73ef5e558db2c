from pathlib import Path

from fem_epi import limits


def test_the_manual_states_every_limit():
    page = (Path(__file__).parents[2] / "docs/limits.md").read_text(encoding="utf-8").replace("±", "")
    values = [value for name, value in vars(limits).items() if name.isupper()]
    assert values
    assert [value for value in values if page.count(f"| {value:,} |") < values.count(value)] == []
