from ittod.channel.phases import diagram
from tests.harness import ROOT


def test_the_manual_has_the_diagram_of_the_phases_as_the_code_has_them():
    page = (ROOT / "docs" / "recovery.md").read_text()
    assert f"```mermaid\n{diagram()}\n```" in page, "paste in what ittod.channel.phases.diagram() returns"
