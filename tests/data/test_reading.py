"""Each way of saving a table gives the clean table, or a message that names the cause."""

import gzip
import sys
import unicodedata
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from samples import sample_from_formula

from ivjax._data.inputs.reading import read_table

TABLE = pd.DataFrame(
    {
        "wage": [1234.5, -0.25, 7.125, 3.0],
        "educ": [12.0, np.nan, 16.0, 9.0],
        "people": [1200.0, 35000.0, 800.0, 4100.0],
        "région": ["Zürich", "Köln", "São Paulo", "Köln"],
    }
)
CSV = """wage,educ,people,région
1234.5,12,1200,Zürich
-0.25,,35000,Köln
7.125,16,800,São Paulo
3,9,4100,Köln
"""
EUROPEAN = CSV.replace(",", ";").replace(".", ",")


@pytest.fixture
def save(tmp_path):
    def write(content, name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def assert_clean(frame):
    pd.testing.assert_frame_equal(frame, TABLE, check_dtype=False, check_exact=True)


FORMS = {
    "clean": CSV,
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "one stray byte": CSV.encode().replace("ö".encode(), "ö".encode("cp1252"), 1),
    "decomposed accents": unicodedata.normalize("NFD", CSV),
    "windows line ends": CSV.replace("\n", "\r\n"),
    "old mac line ends": CSV.replace("\n", "\r"),
    "tabs": CSV.replace(",", "\t"),
    "bars": CSV.replace(",", "|"),
    "spaces": CSV.replace(",,", ",.,").replace("São Paulo", '"São Paulo"').replace(",", "   "),
    "semicolons": CSV.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "decimal commas with tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas with dots for missing": EUROPEAN.replace(";;", ";.;"),
    "thousands points": EUROPEAN.replace("1234", "1.234").replace("1200", "1.200").replace("35000", "35.000"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u00a0234").replace("35000", "35\u202f000"),
    "thousands commas": CSV.replace("1234.5", '"1,234.5"').replace("35000", '"35,000"'),
    "declared separator": "sep=;\n" + EUROPEAN,
    "title": "Wages, by region\n\n" + CSV,
    "export details": "Source,Survey,,\nRows,4,,\n,,,\n" + CSV,
    "footnote": CSV + "\nSource: a survey\n",
    "blank rows": CSV.replace("\n", "\n\n  \n,,,\n"),
    "padding": CSV.replace(",", " , "),
    "trailing separators": CSV.replace("\n", ",\n"),
    **{f"missing as {mark}": CSV.replace(",,", f",{mark},") for mark in (".", "NA", "#N/A", "NaN")},
}


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_text_forms(content, save):
    assert_clean(read_table(save(content)))


def test_long_files_are_read_exactly(save):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(4500, 3)), columns=["y", "x", "z"])
    pd.testing.assert_frame_equal(read_table(save(frame.to_csv(index=False))), frame, check_exact=True)


def test_truth_values_are_numbers_and_identifiers_stay_distinct(save):
    frame = read_table(save("a,id,cell,x\nTRUE,90071992547409921,1_12,1\nfalse,90071992547409922,11_2,2\n"))
    assert frame.a.tolist() == [1, 0]
    assert frame.id.nunique() == frame.cell.nunique() == 2


def test_parquet_keeps_a_named_index(tmp_path):
    TABLE.set_index("wage").to_parquet(tmp_path / "data")
    assert_clean(read_table(tmp_path / "data"))


@pytest.mark.parametrize("version", [114, 118])
def test_stata_value_labels_stay_numbers(version, tmp_path):
    table, path = TABLE.rename(columns={"région": "region"}), tmp_path / "data.DTA"
    table.to_stata(path, write_index=False, version=version, value_labels={"educ": {12: "school"}})
    assert_clean(read_table(path).rename(columns={"region": "région"}))


def test_workbook_with_notes_and_an_offset_table(tmp_path):
    with pd.ExcelWriter(tmp_path / "data.xlsx") as writer:
        pd.DataFrame({"note": ["Rows", "Year"], "value": [4, 2020]}).to_excel(writer, sheet_name="About", index=False)
        TABLE.to_excel(writer, sheet_name="Data", index=False, startrow=2, startcol=1, na_rep=".")
    assert_clean(read_table(tmp_path / "data.xlsx"))


def test_workbook_numbers_are_not_reread_under_the_convention_of_its_text(tmp_path):
    frame = pd.DataFrame({"a": [1.234, 2.345], "b": ["1,5", "2,25"], "c": [1, 2]})
    frame.to_excel(tmp_path / "data.xlsx", index=False)
    assert read_table(tmp_path / "data.xlsx").to_numpy().tolist() == [[1.234, 1.5, 1], [2.345, 2.25, 2]]


def test_workbook_with_two_tables_is_refused(tmp_path):
    with pd.ExcelWriter(tmp_path / "data.xlsx") as writer:
        for name in ("Men", "Women"):
            TABLE.to_excel(writer, sheet_name=name, index=False)
    with pytest.raises(ValueError, match="'Men', 'Women' each hold a table"):
        read_table(tmp_path / "data.xlsx")


@pytest.mark.parametrize("compression", ["gzip", "bz2", "xz", "zip"])
def test_compressed_text_whatever_its_name(compression, tmp_path):
    TABLE.to_csv(tmp_path / "data", index=False, sep=";", decimal=",", encoding="cp1252", compression=compression)
    assert_clean(read_table(tmp_path / "data"))


def test_zstandard_and_archives(save, tmp_path):
    import pyarrow

    assert_clean(read_table(save(pyarrow.compress(CSV.encode(), "zstd", asbytes=True))))
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.writestr("folder/data.csv", CSV)
        archive.writestr("__MACOSX/folder/._data.csv", "")
    assert_clean(read_table(tmp_path / "data.zip"))
    with zipfile.ZipFile(tmp_path / "data.zip", "a") as archive:
        archive.writestr("other.csv", CSV)
    with pytest.raises(ValueError, match="holds 2 files"):
        read_table(tmp_path / "data.zip")


@pytest.mark.parametrize("by", [["région"], ["educ", "région"]])
def test_parquet_folders_keep_the_types_of_their_partitions(by, tmp_path):
    TABLE.astype({"educ": "Int64"}).to_parquet(tmp_path / "data", partition_cols=by)
    (tmp_path / "data" / "_SUCCESS").touch()
    found = read_table(tmp_path / "data").set_index("wage").loc[TABLE.wage].reset_index()[TABLE.columns]
    assert found.educ.dtype.kind in "if"
    assert_clean(found.astype({"educ": float}))


def test_a_formula_without_a_saved_value_is_an_error_where_it_is_used(tmp_path):
    path = tmp_path / "data.xlsx"
    TABLE.assign(part=[1, 2, "=A4*2", 4], whole="=A2", blank=[1, '=""', 3, 4]).to_excel(path, index=False)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():  # As Excel saves a formula whose value is empty text.
            archive.writestr(name, content.replace(b'<c r="G3">', b'<c r="G3" t="str">'))
    for name, row in (("part", 3), ("whole", 1)):
        with pytest.raises(ValueError, match=f"'{name}' has an Excel formula with no saved value in data row {row}"):
            sample_from_formula(f"wage ~ [people ~ {name}]", path)
    assert sample_from_formula("wage ~ [people ~ blank]", path).rows.dropped_by_cause == {"missing blank": 1}


REFUSED = {
    "is empty": "",
    "no table was found": "y,x,z\n",
    "no row of column names": "1,2,3\n4,5,6\n",
    "line 4 has 5 fields": CSV.replace("7.125", "7,125"),
    "line 4 has 3 fields": CSV.replace("7.125,", ""),
    "quote opened after line 2": CSV.replace(",Köln", ',"Köln', 1),
    "'1.200' in column 'y' could have": "y;x;z\n1.200;1;2\n3.400;3;4\n",
    "cannot be unpacked": gzip.compress(CSV.encode(), mtime=0)[:-20],
    "unknown binary format": bytes(range(1, 256)),
    "not a readable Excel": b"PK\x03\x04 cut short",
    "not a readable Parquet": b"PAR1 cut short",
    "not a readable Stata": b"<stata_dta> cut short",
}


@pytest.mark.parametrize("message", REFUSED)
def test_unreadable_files_are_explained_in_one_line(message, save):
    with pytest.raises(ValueError, match=f"cannot read .*data.csv.*{message}") as caught:
        read_table(save(REFUSED[message]))
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("name", ["absent.csv", ""])
def test_missing_file_or_folder(name, tmp_path):
    with pytest.raises(ValueError, match="give the path of a readable file"):
        read_table(tmp_path / name)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (EUROPEAN.replace("7,125", "about 7"), "'wage' holds the text 'about 7' in data row 3"),
        (CSV.replace("\n", "\nEUR,years,count,\n", 1), "'wage' holds the text 'EUR' in data row 1"),
        (CSV.replace("7.125", "inf"), "'wage' is inf in data row 3"),
        ('wage,educ,people\n1,2,"1,200"\n3,4,"3,400"\n', "'people' holds the text '1,200'.*thousands"),
    ],
)
def test_doubtful_cells_are_named_when_their_column_is_used(content, message, save):
    with pytest.raises(ValueError, match=message):
        sample_from_formula("wage ~ [educ ~ people]", save(content))


@pytest.mark.parametrize("suffix", ["xlsx", "dta", "csv", "parquet"])
def test_reading_leaves_the_warning_filters_alone(suffix, tmp_path, monkeypatch):
    frame, path = pd.DataFrame({"a": [1.0, 2, 3], "b": [2.0, 4, 5]}), tmp_path / f"table.{suffix}"
    {"xlsx": frame.to_excel, "dta": frame.to_stata, "csv": frame.to_csv, "parquet": frame.to_parquet}[suffix](path)
    entered, enter = [], warnings.catch_warnings.__enter__

    def noting(self):
        entered.append(sys._getframe(1).f_globals["__name__"])
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", noting)
    assert read_table(path)["b"].tolist() == [2, 4, 5]
    assert not [name for name in entered if name.startswith("ivjax")]
