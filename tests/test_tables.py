"""Tables as people save them."""

import pytest

from mrsflow import InputError
from mrsflow.io.tables import parse_number, read_table, write_table

PLAIN = "participant_id\tage\tgroup\nsub-01\t3.5\tgéant\nsub-02\tn/a\tb\n"


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.encode("latin-1"),
        PLAIN.replace("\n", "\r\n").replace("n/a", "NA").encode(),
        PLAIN.replace("\t", ",").encode(),
        PLAIN.replace("\t", ";").replace(".", ",").encode(),
        f"Our study\n\n{PLAIN}\t\t\n".replace("participant_id", "Participant ID ").encode(),
    ],
)
def test_variants_read_alike(tmp_path, content):
    (tmp_path / "t.tsv").write_bytes(content)
    rows = read_table(tmp_path / "t.tsv", ["participant_id"])
    found = [(row["participant_id"], parse_number(row["age"]), row["group"]) for row in rows]
    assert found == [("sub-01", 3.5, "géant"), ("sub-02", None, "b")]


def test_decimal_comma_among_commas_is_refused(tmp_path):
    (tmp_path / "t.csv").write_text("participant_id,age\nsub-01,3,5\n")
    with pytest.raises(InputError, match="line 2, has more cells"):
        read_table(tmp_path / "t.csv")


def test_formula_stays_text(tmp_path):
    write_table(
        tmp_path / "t.tsv",
        ["name", "value"],
        [{"name": "=1+1", "value": -2.0}, {"name": "a\tb", "value": float("nan")}],
    )
    assert (tmp_path / "t.tsv").read_text() == "name\tvalue\n'=1+1\t-2\na b\tn/a\n"
    assert read_table(tmp_path / "t.tsv")[0]["name"] == "=1+1"
