"""Files as other tools write them: with faults, annotations and unmarked directions."""

import bz2
import gzip
import warnings
import zipfile

import numpy as np
import pytest
from helpers import KEY, assert_mean, long
from test_sbml import document, parameter, rates, reaction, species, tag

import pdmpjax as px

DECAY = document(
    species("A", 4),
    parameter("k", 0.5),
    reaction("r", {"A": 1}, {}, "k * A", level=(3, 1)),
    level=(3, 1),
)


@pytest.fixture
def read(tmp_path):
    def read(text, warns=None, **options):
        path = tmp_path / ("model.xml" if text.startswith("<") else "model.ant")
        path.write_text(text)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = px.read_sbml(path, **options)
        assert [warns in str(x.message) for x in caught] == [True] * bool(warns)
        return model

    return read


def package(name, required, version=1):
    uri = f"http://www.sbml.org/sbml/level3/version1/{name}/version{version}"
    flag = f' {name}:required="{required}"' if required else ""
    return "<sbml ", f'<sbml xmlns:{name}="{uri}"{flag} '


HARMLESS = [
    ((' constant="true"', ""), 'taken as constant="false"'),
    ((' boundaryCondition="false"', ""), "boundaryCondition"),
    ((' stoichiometry="1"', ""), 'stoichiometry="1"'),
    ((' fast="false"', ""), "fast"),
    (("<species ", '<species charge="1" '), "`charge`"),
    (("<species ", '<species metaid="1 2" sboTerm="x" '), "metaid"),
    (("<model>", "<model><notes>plain text</notes>"), None),
    (("<listOfReactions>", "<listOfRules/><listOfReactions>"), "list is empty"),
    (("<kineticLaw>", "<listOfProducts/><kineticLaw>"), "list is empty"),
    (package("layout", "false"), None),
    (package("qual", "true"), "package 'qual'"),
    (package("comp", "false"), "package 'comp'"),
    (package("comp", "true", 7), None),
    (package("fbc", "false", 2), None),
    (package("groups", None), "package 'groups'"),
    (package("own", "true"), "package 'own'"),
]


@pytest.mark.parametrize(("change", "warning"), HARMLESS)
def test_a_fault_beside_the_mathematics_gets_one_warning(read, change, warning):
    assert change[0] in DECAY
    assert rates(read(DECAY.replace(*change), warning)) == [2]


def test_a_fault_in_the_mathematics_is_still_refused_at_its_line(read):
    text = DECAY.replace(' constant="true"', "\n")
    line = text[: text.index("<species ")].count("\n") + 1
    with pytest.raises(ValueError, match=f"line {line}:.*hasOnlySubstanceUnit'"):
        read(text.replace("hasOnlySubstanceUnits", "hasOnlySubstanceUnit"))
    used = DECAY.replace("</model>", "<qual:listOfTransitions/></model>")
    for required in ("true", "false", None):
        with pytest.raises(ValueError, match="package 'qual' is not supported"):
            read(used.replace(*package("qual", required)))


def test_annotations_that_may_be_part_of_the_model_get_a_warning(read):
    def annotated(*entry):
        return DECAY.replace(
            "<listOfReactants>", tag("annotation", *entry) + "<listOfReactants>"
        )

    law = tag("PropensityType", " type=massaction k=k")
    delay = tag("DelayType", " type=fixed reactants= products=A delay=k")
    read(annotated(tag("BioscrapeAnnotation", law)))
    with pytest.raises(ValueError, match="bioscrape's delays"):
        read(annotated(tag("BioscrapeAnnotation", law, delay)))
    read(annotated(tag("wait", xmlns="urn:other", time="2")), "<wait> on 'r'")
    read(annotated(tag("COPASI", xmlns="http://www.copasi.org/static/sbml")))


VALUES = "A = 4; B = 3; a = 1; b = 3; N = 9; none = 0; "


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("A => B; a * A - b * B", [4, 9]),
        ("A => B; a * (A - B)", [4, 3]),
        ("A => B; (a * A^2 - b * B^N) / (3 + A)", [16 / 7, 3**10 / 7]),
        ("A => B; J; J := N * (a * A - b * B)", [36, 81]),
        ("$A => B; b * (A - B)", [12, 9]),
        ("=> B; a - b * B", [1, 9]),
        # These count what is left, or cannot be negative.
        ("=> B; a * (N - A - B)", [2]),
        ("A => B; a * (N - B)", [6]),
        ("A => ; a * A * (A + B - 5)", [8]),
        ("2 A => B; a * A * (A - 1) / 2", [6]),
        ("A => 2 A; b * A * (1 - A / N)", [20 / 3]),
        ("A => B; piecewise(a * (A - B), A > B, 0)", [1]),
        ("A => B; a * A - none * B", [4]),
    ],
)
@pytest.mark.parametrize("system_size", [None, 1])
def test_a_law_is_split_if_it_has_both_directions(read, text, expected, system_size):
    warning = "has both directions" if len(expected) == 2 else None
    model = read(VALUES + text, warning, system_size=system_size)
    assert rates(model) == pytest.approx(expected)


def test_a_negative_law_is_not_taken_for_zero(read):
    model = read("A = 1; B = 0; A => B; A - 3 * B", "both directions")
    paths = px.ensemble(model, key=KEY, n_paths=2000, t1=5.0)
    assert_mean(paths.xd_final[:, 1], 0.25)
    model = read("A = 1; B = 0; A => B; ln((1 + A) / (1 + B))")
    with pytest.raises(px.SimulationError, match="mark its reaction as reversible"):
        px.ensemble(model, key=KEY, n_paths=8, t1=50.0)


@pytest.mark.parametrize(
    "verb",
    ["expectation", long("summarize"), long("filter"), long("rare"), long("fit")],
)
def test_every_verb_gives_the_remedy_of_a_network(read, verb):
    model = read("k = 1; A = 0; B = 1; A => B; k * ln((1 + A) / (1 + B))")
    run, data = dict(key=KEY, n_paths=8, t1=5.0), dict(key=KEY, ts=[1.0], observe="B")
    verbs = {
        "expectation": lambda: px.expectation(lambda x: x.t_final, model, **run),
        "summarize": lambda: px.summarize(lambda x: x.t_final, model, **run),
        "filter": lambda: px.particle_filter(model, data=[1], progress=False, **data),
        "rare": lambda: px.probability(model, score="B", level=2, **run),
        "fit": lambda: px.fit(model, data=np.ones((9, 1)), **data),
    }
    with pytest.raises(px.SimulationError, match="mark its reaction as reversible"):
        verbs[verb]()


def test_system_size_keeps_the_size_of_a_burst(read):
    def burst(size, warning=None):
        model = read(f"X = 0; => {size} X; 1", warning, system_size=7)
        return model.jump(0.0, None, np.array([0]), 0, KEY)[1][0], rates(model)[0]

    assert burst(10_000) == (10_000, 7) and burst(3_000_001) == (3_000_001, 7)
    assert burst(2.5, "by 2.5, which becomes 1") == (1, 17.5)


def test_a_manifest_is_xml_and_antimony_may_be_compressed(tmp_path):
    sbml = 'format="http://identifiers.org/combine.specifications/sbml"'
    for location in ("./a &amp; b&#62;.xml", "a%20%26%20b>.xml"):
        with zipfile.ZipFile(tmp_path / "model.omex", "w") as archive:
            archive.writestr("a & b>.xml", DECAY)
            archive.writestr("old.xml", DECAY.replace("0.5", "9"))
            old = f'<!-- <content location="old.xml" master="true" {sbml}/> -->'
            new = f'<content location="{location}" {sbml}/>'
            archive.writestr("manifest.xml", tag("omexManifest", old, new))
        assert rates(px.read_sbml(tmp_path / "model.omex")) == [2]
    for name, pack in (("m.ant.gz", gzip.compress), ("m.txt.BZ2", bz2.compress)):
        (tmp_path / name).write_bytes(pack(b"A = 4; A => ; A / 2"))
        assert rates(px.read_sbml(tmp_path / name)) == [2]
