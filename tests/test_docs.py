import re
from pathlib import Path

import matplotlib
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
CODE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def name(page):
    return page.name


@pytest.mark.filterwarnings("ignore::torch_bdl.SamplingWarning")
@pytest.mark.parametrize("page", sorted(p for p in PAGES if CODE.search(p.read_text())), ids=name)
def test_the_code_on_each_page_runs(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "page"}
    for block in CODE.findall(page.read_text()):
        exec(compile(block, str(page), "exec"), namespace)
    if page.name == "README.md":
        heavier, _ = namespace["kernel"].report().modes
        assert abs(heavier.weight - 0.66) < 4.5 * heavier.weight_error


@pytest.mark.parametrize("page", sorted(PAGES), ids=name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    for path, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", CODE.sub("", page.read_text())
    ):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
