"""The examples in the README, the manual and the docstrings run, and print what they show."""

import doctest
import inspect
import re
import shlex

import pytest
from manual import EXAMPLE, PAGES, ROOT, printed_by
from matplotlib import pyplot

import mvjax as mv
from mvjax._commands.cli import main

NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (mv, mv.plots)
    for name in module.__all__
    if callable(getattr(module, name))
}
FUNCTIONS = {name: f for name, f in PUBLIC.items() if not inspect.isclass(f)}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


def words_and_numbers(text):
    """A line that ends in seconds tells of the machine, so its numbers are left out."""
    steady = re.sub(r".* s$", "", text, flags=re.MULTILINE)
    return "".join(NUMBER.sub("#", text).split()), [*map(float, NUMBER.findall(steady))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_print_what_the_page_shows(page):
    names = {"__name__": "__main__"}
    for code, shown in EXAMPLE.findall(page.read_text()):
        (words, numbers), expected = map(words_and_numbers, (printed_by(code, names), shown))
        assert (words, numbers) == (expected[0], pytest.approx(expected[1], rel=0.05, abs=0.02))


def test_the_commands_run():
    lines = re.findall(r"^mvjax (.*)", (ROOT / "docs/commands.md").read_text(), re.MULTILINE)
    assert [main(shlex.split(line)) for line in lines] == [0, 0, 0, 0]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_public_function_documents_its_arguments_its_result_and_an_example(name):
    text, signature = inspect.getdoc(FUNCTIONS[name]), inspect.signature(FUNCTIONS[name])
    arguments = text.partition("Args:\n")[2].partition("\n\n")[0]
    assert re.findall(r"^    (\w+):", arguments, re.MULTILINE) == [*signature.parameters]
    assert "Returns:" in text or signature.return_annotation is None
    assert "Examples:" in text


def test_the_docstrings_examples(tmp_path, monkeypatch):
    names, runner = {"__name__": "__main__"}, doctest.DocTestRunner()
    printed_by(EXAMPLE.search((ROOT / "docs/api.md").read_text())[1], names)
    for name, value in PUBLIC.items():
        for test in doctest.DocTestFinder().find(value, name, module=False, globs=names):
            (tmp_path / test.name).mkdir()
            monkeypatch.chdir(tmp_path / test.name)
            runner.run(test)
            pyplot.close("all")
    assert runner.tries > len(FUNCTIONS)
    assert not runner.failures
