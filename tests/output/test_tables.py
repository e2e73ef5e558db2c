import csv

import numpy as np
import pytest

from fem_epi.output.tables import CsvWriter, write_csv


def read(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def test_numbers_keep_every_bit(tmp_path):
    values = [0.1 + 0.2, np.float64(-np.pi), 5e-324, np.float32(0.1), np.int64(-3)]
    _, row = read(write_csv(tmp_path / "t.csv", list("abcde"), [values]))
    assert [float(cell) for cell in row] == [float(value) for value in values]
    assert row[-1] == "-3"


def test_text_cannot_become_a_formula(tmp_path):
    cells = ["=1+1", "+x", "-x", "@SUM(A1)", " =1", "a;=1", 'β, "two"\nlines', "a-b", None]
    safe = ["'=1+1", "'+x", "'-x", "'@SUM(A1)", "' =1", "a;'=1", 'β, "two"\nlines', "a-b", ""]
    assert read(write_csv(tmp_path / "t.csv", cells, [cells])) == [safe, safe]


def test_each_row_is_on_disk_at_once(tmp_path):
    with CsvWriter(tmp_path / "t.csv", ["t", "I"]) as table:
        assert read(table.path) == [["t", "I"]]
        table.add([0.5, 2])
        assert read(table.path) == [["t", "I"], ["0.5", "2"]]
        with pytest.raises(ValueError, match="1 cells"):
            table.add([1])
