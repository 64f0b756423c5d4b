"""Each script in examples/ runs, on a small budget and with no download."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from examples import tables
from tests.applications.test_portfolio import PRICES, linear_program

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)

    def run_script(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        try:
            runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        except SystemExit as stop:
            assert not stop.code
        return capsys.readouterr().out

    return run_script


def write_adult(folder, rows=600, threshold=55, noise=0):
    generator = np.random.default_rng(0)
    for name, title, stop in (
        ("adult.data", "", ""),
        ("adult.test", "|1x3 Cross validator\n", "."),
    ):
        lines = []
        for age, male in generator.integers([20, 0], [70, 2], (rows, 2)):
            score = age + 10 * male + (noise and generator.normal(0, noise))
            sex, income = ("Female", "Male")[male], ">50K" if score > threshold else "<=50K"
            lines.append(f"{age}, a, 1, b, 9, c, ?, d, White, {sex}, 0, 0, 40, e, {income}{stop}\n")
        (folder / name).write_text(title + "".join(lines))


@pytest.mark.slow
def test_the_demo_meets_a_limit_that_adam_breaks(run, tmp_path):
    output = run("demo.py", "--steps", 600)
    assert re.search(r"plain Adam .* breaks the constraint", output)
    assert re.search(r"torchcsa .* meets the constraint", output)
    assert list(tmp_path.glob("runs/demo/events.*"))


def test_adult_parity_ends_with_a_certificate(run, tmp_path):
    write_adult(tmp_path)
    output = run("adult_parity.py", "--data", tmp_path, "--epochs", 50)
    assert float(re.search(r"Test accuracy ([\d.]+)%", output)[1]) > 75
    assert "95% bound" in output


@pytest.mark.slow
def test_five_limits_are_verified(run, tmp_path):
    write_adult(tmp_path, threshold=64, noise=8)
    assert run("five_limits.py", "--data", tmp_path).count("verified") == 5


@pytest.mark.slow
def test_held_out_batches_keep_the_flips_on_test_rows_within_their_cap(run, tmp_path):
    write_adult(tmp_path, 4000, noise=8)
    output = run("negative_flips.py", "--data", tmp_path, "--seeds", 1)
    assert re.search(r"cap_on_held_out_rows: .* within the cap", output)


@pytest.mark.slow
def test_the_intervals_cover_the_test_rows_of_every_segment(run):
    shares = re.findall(r"([\d.]+)%", run("intervals.py").partition("coverage is")[2])
    assert len(shares) == 6 and all(90 <= float(share) <= 97 for share in shares)


@pytest.mark.slow
def test_the_selective_classifier_keeps_its_risk_on_test_rows(run, tmp_path):
    write_adult(tmp_path, 8000, noise=8)
    output = run("selective.py", "--data", tmp_path, "--epochs", 20)
    overall, answered, risk = map(float, re.findall(r"([\d.]+)%", output.partition("Of all")[2]))
    assert risk <= 6 < overall and answered > 40


@pytest.mark.slow
def test_the_portfolio_meets_its_limit(run, tmp_path):
    mean, risk = map(float, re.search(r"([\d.]+)%.* 5% ([\d.]+)%", run("portfolio.py")).groups())
    best = linear_program(PRICES.pct_change().dropna().to_numpy(), 0.025, 0.25)
    assert risk == pytest.approx(2.5) and mean == pytest.approx(100 * best, rel=1e-3)
    assert {path.suffix for path in tmp_path.glob("runs/portfolio/*")} > {".png"}


@pytest.mark.slow
def test_the_metric_svm_reads_digits(run, tmp_path):
    output = run("metric_svm.py", "--steps", 800)
    assert float(re.search(r"Test accuracy ([\d.]+)%", output)[1]) > 85
    assert {path.suffix for path in tmp_path.glob("runs/metric_svm/*")} > {".png"}


@pytest.mark.slow
def test_the_oscillator_starts_where_it_must(run):
    start, error = re.search(r"torchcsa: .* = (.*), error (.*)%", run("oscillator.py")).groups()
    assert float(start) == pytest.approx(1, abs=0.004)
    assert float(error) < 3


@pytest.mark.slow
def test_only_the_score_function_holds_a_sampled_kl_at_no_cost(run):
    found = re.findall(r"(.*): reward (.*), KL (.*)", run("policy.py", "--steps", 300))
    reward, kl = ({name: float(row[place]) for name, *row in found} for place in (0, 1))
    assert 0.25 < kl["score function"] <= 0.3
    assert all(kl[name] > 0.33 or reward[name] < reward["score function"] for name in ("k1", "k3"))


@pytest.mark.slow
def test_a_tighter_limit_costs_more(run, tmp_path):
    write_adult(tmp_path, rows=4000)
    output = run("which_limit.py", "--data", tmp_path, "--steps", 200)
    gaps, errors = np.array(re.findall(r"stages gap (.*?), error (.*?)%", output), float).T
    assert gaps[-1] < gaps[0] - 0.05 and errors[-1] > errors[0]


@pytest.mark.slow
def test_hundreds_of_rows_are_each_repaired_onto_their_limit(run):
    output = run("per_row.py")
    assert "verified" in output and "The largest loss is 0.300" in output


@pytest.mark.slow
def test_distilbert_is_pruned_to_its_density(run):
    output = run("pruning.py", "--steps", 30, "--density", 0.8)
    assert "at most 0.8, verified" in output
    # The page promises fewer changed answers than keeping the largest weights gives.
    ours, largest_weights = map(float, re.findall(r"changes ([\d.]+)%", output))
    assert ours < largest_weights


def test_the_forgetting_budget_holds_on_a_tiny_model(run, tmp_path):
    from transformers import ByT5Tokenizer, GPT2Config, GPT2LMHeadModel

    config = GPT2Config(vocab_size=384, n_positions=64, n_embd=16, n_layer=1, n_head=1)
    GPT2LMHeadModel(config).save_pretrained(tmp_path)
    ByT5Tokenizer().save_pretrained(tmp_path)
    options = "--steps", 30, "--rank", 0, "--budget", 0.002
    output = run("forgetting_budget.py", "--model", tmp_path, *options)
    assert re.search(r"plain AdamW: .* OVER the budget", output)
    assert re.search(r"torchcsa: .* within the budget", output)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace(", ", "\t").encode("utf-16"),
        lambda text: text.replace("\n", ",\n").encode(),
        lambda text: (tables.ADULT_COLUMNS.replace(" ", ",") + "\n" + text + "\n").encode(),
    ],
)
def test_a_resaved_table_reads_the_same(change, tmp_path):
    write_adult(tmp_path, rows=20)
    before, path = tables.adult(tmp_path)[0], tmp_path / "adult.data"
    path.write_bytes(change(path.read_text()))
    after = tables.adult(tmp_path)[0]
    assert after.features.equal(before.features) and after.labels.equal(before.labels)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (", 40, e", "", "line 1: expected 15"),
        (", 40,", ", n/a,", "hours"),
        ("50K", "5K", "label"),
        (", 40,", ", 4.000,", "hours"),
        ("", "x", "age"),
        (" a,", " é,", "ASCII"),
    ],
)
def test_a_damaged_table_is_refused(old, new, message, tmp_path):
    write_adult(tmp_path, rows=20)
    path = tmp_path / "adult.data"
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(SystemExit, match=message):
        tables.adult(tmp_path)
