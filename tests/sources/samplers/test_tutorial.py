import re
import subprocess
import sys

from recipes import PAGE, need

need("numpyro")


def test_the_tutorial_runs_and_publishes_the_figures_that_it_shows(tmp_path):
    text = PAGE.with_name("tutorial.md").read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    # It switches JAX to double precision, which would reach other tests.
    command = [sys.executable, "-c", f"import os; os.chdir({str(tmp_path)!r})\n{code}"]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    found, shown = (float(re.search(r"\ntau +([\d.]+)\(", own)[1]) for own in (printed, text))
    assert abs(found - shown) < 0.002
    row = re.search(r"\| tau .*", text)[0]
    assert row in printed
    assert re.findall(r"[\d.]+", row) == re.findall(r"[\d.]+", (tmp_path / "clinics.tex").read_text().splitlines()[5])
    found, shown = (float(re.search(r"log_bayes_factor +([\d.]+)", own)[1]) for own in (printed, text))
    assert abs(found - shown) < 0.01
    assert "4,000 draws with Stein control variates" in printed
    assert (tmp_path / "clinics.png").exists()
