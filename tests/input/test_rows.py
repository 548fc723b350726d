"""Rows that cannot be used, through the commands."""

import json

import pandas as pd
import pytest
from support import FLAGS, START, assert_same_fit, fit_local, make_log, scores

LOG = make_log(1500).drop(columns="p").assign(weight=1.0)
BAD = {
    "no click time": ",50,3,a,desk,,1",
    "unreadable click time": "soon,50,3,a,desk,,1",
    "unreadable conversion time": f"{START},50,3,a,desk,refund,1",
    "conversion before its click": f"{START},50,3,a,desk,{START - 9},1",
    "unreadable or infinite number": f"{START},inf,3,=007,desk,,1",
    "missing, negative or unreadable weight": f"{START},50,3,a,desk,,-2",
    "malformed line": f"{START},50,3",
}


@pytest.fixture
def fit(convprob, tmp_path):
    (tmp_path / "log.csv").write_text(LOG.to_csv(index=False) + "\n".join(BAD.values()))
    flags = "--input", tmp_path / "log.csv", *FLAGS, "--weight", "weight", "--output", tmp_path / "model", "--json"
    return lambda *more, **keywords: convprob("fit", *flags, *more, **keywords)


def test_each_is_counted_written_out_and_still_scored(fit, convprob, tmp_path):
    found = json.loads(fit("--rejects", tmp_path / "rejects.csv", "--max-bad-share", 0.02).stdout)
    assert_same_fit(found, fit_local(LOG))
    assert found["set_aside"] == dict.fromkeys(BAD, 1)
    rejects = pd.read_csv(tmp_path / "rejects.csv", dtype=str, keep_default_na=False).set_index("reject_reason")
    as_read = {reason: row.pop("reject_line") or ",".join(row) for reason, row in rejects.iterrows()}
    assert as_read == BAD

    flags = "--model", tmp_path / "model", "--input", tmp_path / "log.csv", "--output", tmp_path / "scores.csv"
    result = convprob("score", *flags)
    lines, given = ((tmp_path / name).read_text().splitlines() for name in ("scores.csv", "log.csv"))
    assert len(lines) == len(given)
    assert all(map(str.startswith, lines, given))
    p = pd.read_csv(tmp_path / "scores.csv").p_conversion
    assert p[: len(LOG)].tolist() == pytest.approx(scores(fit_local(LOG), LOG).p_conversion.tolist())
    assert p[len(LOG) :].isna().tolist() == [False, False, False, False, True, False, True]
    assert "2 rows have null scores" in result.stderr


def test_too_many_stop_the_fit_and_are_there_to_look_at(fit, tmp_path):
    result = fit("--rejects", tmp_path / "rejects.jsonl", "--max-bad-share", 0.001, exit_code=2)
    assert all(part in result.stderr for part in ('"refund"', '"soon"', "--max-bad-share"))
    assert len(pd.read_json(tmp_path / "rejects.jsonl", lines=True)) == len(BAD)
    assert not (tmp_path / "model").exists()


def test_rejects_never_replace_the_input(fit, tmp_path):
    result = fit("--rejects", tmp_path / "log.csv", "--overwrite", exit_code=2)
    assert result.stderr.startswith("Error: --rejects")
    assert "overlaps the input" in result.stderr


def test_keys_that_repeat_or_match_nothing_are_warned_of(convprob, tmp_path):
    log = LOG.assign(id=LOG.index)
    pd.concat([log, log[:3]]).drop(columns="sale").to_csv(tmp_path / "clicks.csv", index=False)
    sales = log[["id", "sale"]].dropna()
    pd.concat([sales, sales[:2], sales[:5].assign(id=range(-5, 0))]).to_csv(tmp_path / "sales.csv", index=False)
    result = convprob(
        *("fit", "--input", tmp_path / "clicks.csv", "--conversions", tmp_path / "sales.csv", "--key", "id"),
        *(*FLAGS, "--output", tmp_path / "model"),
    )
    assert "6 of the clicks have a duplicate key" in result.stderr
    assert "4 of the conversions have a duplicate key" in result.stderr
    assert "5 of the conversions have a key that no click has" in result.stderr
