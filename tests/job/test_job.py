import html.parser
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from oracles import distance
from processes import finished, latest

import terasolve as ts

BASE = {"format_version": 1, "output": "out", "matrix": {"source": "G.npy"}, "data": {"b": "b.npy"}}


@pytest.fixture
def tiny():
    np.save("G.npy", np.diag([1.0, 2, 3]))
    np.save("b.npy", np.ones(3))
    return BASE | {"solve": {"damping": 1}, "report": {"checkerboard": False}}


def test_a_night_reads_only_what_is_new(example):
    for folder in ("at once", "survey"):
        example(folder)
        # A learned basis is that of the first night's rows, so it would differ between the two.
        job = Path(folder, "nightly.toml")
        job.write_text(job.read_text().replace("[compress]", '[compress]\nwavelet = "cdf97"'))
        # The last night starts from the one before, so the two models agree only to within rtol.
        job.write_text(job.read_text().replace("[solve]", "[solve]\nrtol = 1e-10"))
    nightly_model = ts.run("at once/nightly.toml").x
    Path("later").mkdir()
    for file in ("blocks/day6.npy", "data/day6.csv"):
        shutil.move(f"survey/{file}", "later")
    first = ts.run("survey/nightly.toml")
    again = ts.run("survey/nightly.toml")
    assert all(stage["skipped"] for stage in again.record["stages"].values())
    assert again.record["stages"]["compress"]["rows_read"] == 0
    assert again.folder != first.folder
    np.testing.assert_array_equal(again.x, first.x)

    shutil.move("later/day6.npy", "survey/blocks")
    with pytest.raises(ts.TerasolveError, match=r"b has 200 values.*240 rows"):
        ts.run("survey/nightly.toml")
    assert latest("survey/results")[1]["run"] == again.record["run"]
    shutil.move("later/day6.csv", "survey/data")
    grown = ts.run("survey/nightly.toml")
    assert grown.record["stages"]["compress"]["rows_read"] == 40
    assert grown.record["stages"]["svd"]["warm_start"]
    assert grown.record["stages"]["solve"]["warm_start"]
    assert distance(grown.x, nightly_model) < 1e-9
    statuses = [
        json.loads(f.read_text())["status"] for f in sorted(Path("survey").rglob("record.json"))
    ]
    assert statuses == ["complete", "complete", "failed", "complete"]
    assert {"model.npy", "model.vtr", "report.html", "figures/checkerboard.png"} < set(
        grown.record["files"]
    )


def test_changed_data_and_damaged_results_are_solved_again(tiny):
    first = ts.run(tiny)
    Path(first.folder, "model.npy").write_bytes(b"")
    assert not ts.run(tiny).record["stages"]["solve"]["skipped"]
    np.save("b.npy", np.full(3, 2.0))
    np.testing.assert_allclose(ts.run(tiny).x, 2 * first.x)


def test_pruning_keeps_the_latest_complete_run(tiny):
    good = ts.run(tiny | {"keep_runs": 2})
    Path("out/runs/mine").mkdir()
    for _ in range(3):
        with pytest.warns(ts.TerasolveWarning, match="did not converge"):
            bad = ts.run(tiny | {"keep_runs": 2, "solve": {"damping": 1e-3, "max_iterations": 1}})
    assert not bad.converged
    assert latest("out")[1]["run"] == good.record["run"]
    assert len(list(Path("out/runs").iterdir())) == 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"solve": {"dampin": 1}}, "solve.dampin: unknown key. Did you mean 'damping'"),
        ({"solve": {"weights": "w.npy"}}, r"belongs in \[model\]"),
        ({"compres": {}}, "Did you mean 'compress'"),
        (
            {"compress": {"tol": 2}, "svd": {"rank": 0}},
            r"(?s)compress.tol: should be less.*svd.rank",
        ),
        ({"solve": {"damping": "gvc"}}, "Did you mean 'gcv'"),
        ({"solve": {"preconditioner": True}}, r"add an \[svd\]"),
        ({"solve": {"damping": "upre"}}, "add sigma"),
        ({"solve": {"method": "gsvd", "refine": True}}, "does not take refine"),
        ({"cluster": {"memory": "much"}}, "not a size"),
        ({"format_version": 2}, "reads version 1"),
    ],
)
def test_the_whole_file_is_checked_before_any_work(change, message):
    with pytest.raises(ts.TerasolveError, match=message):
        ts.run(BASE | change)
    assert not Path("out").exists()


def test_another_folder_is_left_alone(tiny):
    with pytest.raises(ts.TerasolveError, match="holds other files"):
        ts.run(tiny | {"output": "."})


def test_users_text_stays_text(tiny):
    text = "</title><script>alert(1)</script><img src=x> $5 & $\\frac"
    done = ts.run(tiny | {"report": {"title": text, "notes": text, "label": text}})
    tags, words = [], []
    parser = html.parser.HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = words.append
    parser.feed(Path(done.folder, "report.html").read_text())
    assert words.count(text) == 3
    assert "script" not in [tag for tag, _ in tags]
    assert {attributes["src"][:15] for _, attributes in tags if "src" in attributes} == {
        "data:image/png;"
    }


@pytest.mark.parametrize(
    ("extra", "code"),
    [
        ("[solve]\ndamping = 1", 0),
        ("[solve]\ndamping = = 1", 2),
        ("[solve]\ndamping = 1e-3\nmax_iterations = 1", 3),
        ('[cluster]\naddress = "tcp://127.0.0.1:1"\noptions = { timeout = 0.2 }', 4),
    ],
)
@pytest.mark.usefixtures("tiny")
def test_exit_codes_and_json_logs(extra, code):
    head = 'format_version = 1\noutput = "out"\nmatrix.source = "G.npy"\ndata.b = "b.npy"\n'
    Path("job.toml").write_text(head + extra, encoding="utf-8-sig")
    done = finished(["terasolve", "run", "job.toml", "--json-logs"], code)
    last = [json.loads(line) for line in done.stderr.splitlines()][-1]
    assert (last.get("exit_code"), done.stdout) == (code if code in (2, 4) else None, "")
    assert Path("out/latest").exists() == (code == 0)


def test_a_job_that_nests_without_end_is_refused():
    Path("a.toml").write_text("format_version = 1\na = " + "[" * 5000 + "]" * 5000)
    with pytest.raises(ts.TerasolveError, match="too deeply"):
        ts.run("a.toml")
