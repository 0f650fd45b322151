"""GMT files as databases, people, Windows and spreadsheets save them."""

import bz2
import codecs
import gzip

import numpy as np
import pandas as pd
import polars as pl
import pytest
from problems import prepared_fit

from grasp_numpyro import DataWarning, Groups
from grasp_numpyro._api.arguments import from_formula

pytestmark = pytest.mark.filterwarnings("error::grasp_numpyro.DataWarning")

GENES = ["TP53", "ATM", "MYC", "HLA-A", "NA"]
TEXT = "réparation\thttp://x/a,b\tTP53\tATM\tMYC\ngrowth\tna\tMYC\tHLA-A\tNA\n"
SETS = Groups.from_members({"réparation": GENES[:3], "growth": GENES[2:]}, "latent")
WINDOWS = TEXT.replace("\n", "\r\n")
SAVED = {
    "plain": TEXT.encode(),
    "no last newline": TEXT.strip().encode(),
    "BOM and CRLF": WINDOWS.encode("utf-8-sig"),
    "CR": TEXT.replace("\n", "\r").encode(),
    "UTF-16": WINDOWS.encode("utf-16"),
    "UTF-16 big-endian": codecs.BOM_UTF16_BE + WINDOWS.encode("utf-16-be"),
    "UTF-16 without a mark": WINDOWS.encode("utf-16-le"),
    "UTF-32": TEXT.encode("utf-32"),
    "cp1252": WINDOWS.replace("\tna", "\t“5’ end” …").encode("cp1252"),
    "gzip": gzip.compress(WINDOWS.encode("utf-16")),
    "joined files": b"".join(line.encode("utf-8-sig") for line in TEXT.splitlines(keepends=True)),
    "quoted cells": ('"' + TEXT.strip().replace("\t", '"\t"').replace("\n", '"\n"') + '"').encode(),
    "quoted lines": ('"' + TEXT.strip().replace("\n", '"\n"') + '"').encode(),
    "a cell of two lines": TEXT.replace("\tna", '\t"one\n""two"""').encode(),
    "a stray quote": TEXT.replace("http", '"http').encode(),
    "two stray quotes": TEXT.replace("http", '"http').replace("\tna", '\t5"').encode(),
    "padding and blank lines": ("\n" + TEXT.replace("\n", "\t\t\n\t\t\t\n \n")).encode(),
    "spaces": TEXT.replace("\t", " \t\u00a0").encode(),
    "a comment": ("# from the lab\n" + TEXT).encode(),
    "no description": TEXT.replace("\tna", "\t").encode(),
    "repeated members": TEXT.replace("ATM", "ATM\tTP53\t\tATM").encode(),
    "weights": TEXT.replace("MYC", "MYC,1.0").encode(),
    "weights in other forms": TEXT.replace("MYC", "MYC,5.2E-4").replace("ATM", "ATM, -.5").encode(),
    "weights with decimal commas": TEXT.replace("MYC", "MYC,0,5").encode(),
    "one line without the cell of a description": TEXT.replace("\tna", "").encode(),
    "no such cells": TEXT.replace("\tna", "").replace("\thttp://x/a,b", "").encode(),
    "commas": TEXT.replace("http://x/a,b", '"a,b"').replace("\t", ",").encode(),
    "semicolons": ("sep=;\n" + TEXT.replace("\t", ";")).encode(),
}


@pytest.fixture
def read(tmp_path):
    def from_content(content, columns=GENES, **options):
        (path := tmp_path / "sets.gmt").write_bytes(content.encode() if isinstance(content, str) else content)
        return Groups.from_gmt(str(path), columns=columns, **options)

    return from_content


@pytest.mark.parametrize("way", SAVED)
def test_every_way_to_save_gives_the_same_sets(read, way):
    assert read(SAVED[way]) == SETS


def test_sets_are_cut_before_their_size_counts_and_all_is_reported(read):
    text = "fits\t\tA\tB\tX\tY\tZ\nsmall\t\tC\tX\tY\nlarge\t\tA\tB\tC\tD\nforeign\t\tX\nbare\n"
    with pytest.warns(DataWarning) as caught:
        groups = read(text, list("ABCDE"), min_size=2, max_size=3)
    assert groups == Groups.from_members({"fits": ["A", "B"], "(no set)": ["C", "D", "E"]}, "latent")
    assert str(caught[0].message).splitlines() == [
        "Kept 1 of the 5 sets in sets.gmt.",
        "Members that are not columns, dropped: 3 ('X', 'Y', 'Z').",
        "Sets with none of the columns, dropped: 2 ('foreign', 'bare').",
        "Sets below min_size=2, dropped: 1 ('small').",
        "Sets above max_size=3, dropped: 1 ('large').",
        "Columns in no set, kept as the group '(no set)': 3 ('C', 'D', 'E').",
    ]


def test_a_repeated_name_loses_no_set(read):
    with pytest.warns(DataWarning, match=r"repeat an earlier set, dropped: 1.\n.*numbered: 'a \(3\)'"):
        groups = read("a\t\tA\tB\na\t\tB\tA\na\t\tC\na (2)\t\tA\n", list("ABC"))
    assert groups == Groups.from_members({"a": ["A", "B"], "a (3)": ["C"], "a (2)": ["A"]}, "latent")


@pytest.mark.parametrize("date", ["1-Mar", "Sep-02", "02. Sep", "2024-03-01", "01.03.2024", "3/1/24"])
def test_names_that_became_dates_are_pointed_out(read, date):
    with pytest.warns(DataWarning, match=f"Members that look like dates: '{date}'"):
        read(f"a\t\tATM\tSEPT2\t{date}", ["ATM", "MARCH1"])
    with pytest.warns(DataWarning, match=f"Columns that look like dates: '{date}'\\."):
        read("a\t\tATM\tMARCH1", ["ATM", "SEPT2", date])


@pytest.mark.parametrize("weight", ["", ",1", ",5.2E-4"])
def test_a_name_that_ends_like_a_weight_is_kept(read, weight):
    columns = ["PIP2 4,5", "PIP2 4", "ATM"]
    groups = read(f"a\tPIP2 4,5{weight}\tATM{weight}\nb\t\tPIP2 4\tPIP2 4,5{weight}", columns)
    assert groups == Groups.from_members({"a": columns[::2], "b": columns[1::-1]}, "latent")


def test_sets_that_are_named_after_genes_do_not_contain_them(read):
    members = {"TP53": ["ATM", "MYC"], "MYC": ["TP53", "NA"], "ATM": ["HLA-A", "NA"]}
    for description in ("{}", "targets of {}"):
        lines = ("\t".join([name, description.format(name), *genes]) for name, genes in members.items())
        assert read("\n".join(lines)) == Groups.from_members(members, "latent")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no gene sets"),
        (TEXT.replace("\t", " "), {}, "with tabs between"),
        (TEXT.lower(), {}, "same identifiers.*only in case.*'tp53'"),
        (TEXT + "\tna\tATM", {}, "Line 3 .* no name"),
        (gzip.compress(TEXT.encode())[:-9], {}, "cut short"),
        (TEXT.encode("utf-16")[:-1], {}, "cut short"),
        ("a\tb\tc\nna\tna\tna\nTP53\tMYC\tATM\nATM\tNA\tMYC\n\tHLA-A\t", {}, "GMX format"),
        ("a,b\n,\nTP53,MYC\nATM,NA\nMYC,", {}, "GMX format"),
        ('{"a": ["TP53", "ATM", "MYC", "NA"], "b": ["MYC", "HLA-A", "NA"]}', {}, "is JSON"),
        ('[\n\t{\n\t\t"name": "a",\n\t\t"genes": [\n\t\t\t"TP53"\n]}]', {}, "is JSON"),
        ('<?xml version="1.0"?>\n<GENESET MEMBERS="TP53,ATM,MYC,NA"/>', {}, "is XML"),
        ("".join(f"{name}\tna\t{gene}\n" for name in "ab" for gene in GENES), {}, "a line for each member"),
        ("a\tTP53\na\tATM\nb\tMYC", {}, "no gene sets"),
        (b"PK\x03\x04", {}, "workbook"),
        (bz2.compress(TEXT.encode()), {}, "other than gzip"),
        (TEXT, {"min_size": 4}, "they have 3 to 3 members"),
        (TEXT, {"min_size": 3, "max_size": 2}, "max_size must be"),
        (TEXT, {"overlap": None}, "'MYC' are in more than one group"),
        (TEXT, {"columns": [*GENES, "ATM"]}, "duplicate names: 'ATM'"),
        (TEXT, {"columns": "ATM"}, "must list the names"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_what_cannot_be_read_is_explained(read, content, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read(content, **options)


def test_the_sets_find_their_columns_in_frames_arrays_and_formulas(read):
    rng = np.random.default_rng(0)
    X, y = pd.DataFrame(rng.normal(size=(20, 5)), columns=GENES[::-1]), rng.normal(size=20)
    groups, expected = read(TEXT, X.columns), ((2, 3, 4), (0, 1, 2))
    assert read(TEXT, X) == read(TEXT, pl.from_pandas(X)) == groups
    for design in (X, X.to_numpy()):
        assert prepared_fit(design, y, groups=groups).record.options.groups.members == expected
    assert from_formula("y ~ .", X.assign(y=y), groups=groups).options.groups.members == expected
    entrez = read("a\t\t7157\t1\nb\t\t0\t1", [7157, 1, 0])
    for design in (X.iloc[:, :3].set_axis([7157, 1, 0], axis=1), X.to_numpy()[:, :3]):
        assert prepared_fit(design, y, groups=entrez).record.options.groups.members == ((0, 1), (1, 2))


def test_sets_in_a_mapping_are_cut_as_those_of_a_file_are():
    table = pd.DataFrame({"set": list("aaaabbbcd"), "gene": [7157, 472, 472, 1, 472, 4609, None, 9, None]})
    members, columns = table.groupby("set")["gene"].agg(list).to_dict(), ["9", "7157", "472", "4609"]
    with pytest.warns(DataWarning, match=r"(?s)Kept 2 of the 4 sets.*\('1'\).*\('d'\).*min_size=2.*no set"):
        groups = Groups.from_members(members, "latent", columns=columns, min_size=2)
    assert groups == Groups.from_members(
        {"a": ["7157", "472"], "b": ["472", "4609"], "(no set)": ["9"]}, "latent"
    )
    rng = np.random.default_rng(0)
    fitted = prepared_fit(rng.normal(size=(20, 4)), rng.normal(size=20), groups=groups).record.options.groups
    assert fitted.members == ((1, 2), (2, 3), (0,))
    with pytest.raises(ValueError, match="need columns="):
        Groups.from_members(members, "latent", max_size=2)
