"""How the page's modules depend on each other."""

import re
from graphlib import TopologicalSorter

from tailbound_api.web.routes import STATIC

IMPORT = re.compile(r"""\b(?:from|import)\s*\(?\s*["']\./([^"']+)["']""")
IMPORTS = {
    path.name: set(IMPORT.findall(path.read_text(encoding="utf-8"))) for path in STATIC.glob("*.js")
}
VIEWS = {"workbench.js", "jobs.js", "job.js", "sweep.js", "compare.js"}


def test_the_modules_have_no_circle():
    order = list(TopologicalSorter(IMPORTS).static_order())  # a circle raises, and is named
    assert set(order) == set(IMPORTS)


def test_every_module_but_the_entry_is_imported():
    assert set(IMPORTS) - set().union(*IMPORTS.values()) == {"main.js"}


def test_only_the_entry_imports_a_view():
    assert {name for name, imported in IMPORTS.items() if imported & VIEWS} == {"main.js"}
