"""Tables as people save them. With no steps, `fit` reads them and compiles no loop."""

import datetime
import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import KEY

import pdmpjax as px
from pdmpjax._inference.data.series import as_series
from pdmpjax._inference.data.time_series import as_observed, panel_of

GENE = px.catalog.TwoStateGene()
TABLE = pd.DataFrame(
    {"time": [5, 10, 5, 10], "product": [1.5, 2, 3, None], "on": [0, 1, 1, 0]}
)
PRODUCT, ON = np.array([[1.5, 2], [3, np.nan]]), np.array([[0, 1], [1, 0]])
CSV = TABLE.to_csv(index=False, lineterminator="\n")


def read(data, **more):
    return px.fit(GENE, key=KEY, data=data, steps=0, **more)


def assert_whole(result):
    (condition,) = result.conditions
    np.testing.assert_array_equal(condition.ts, [5, 10])
    for name, expected in (("product", PRODUCT), ("on", ON)):
        values = condition.data[name]
        for k in range(2):
            own, wanted = (x[~np.isnan(x)] for x in (values[:, k], expected[:, k]))
            np.testing.assert_array_equal(own, wanted)


LONG = TABLE.melt("time")
FORMS = {
    "case": TABLE.rename(columns={"product": "Product", "on": " on", "time": "Time"}),
    "units": TABLE.rename(columns={"time": "Time (min)", "product": "product [a.u.]"}),
    "suffix": TABLE.rename(columns={"time": "time_h"}),
    "copies": TABLE.assign(**{"Time (h)": 1, "On": TABLE.on, "product (sd)": 1}),
    "index": TABLE.set_index("time"),
    "empty row": TABLE.reindex(range(6)),
    "text": TABLE.astype(str),
    "long": LONG.assign(variable=LONG.variable.mask(LONG.index < 2, "Product")),
    "dataset": xr.Dataset(
        {"product": (("time", "cell"), PRODUCT.T), "on": (("cell", "time"), ON)},
        {"time": [5, 10]},
    ),
    "flat dataset": TABLE.to_xarray(),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_is_read_whole(name):
    assert_whole(read(FORMS[name]))


EUROPEAN = CSV.replace(",", ";").replace(".", ",")
FILES = {
    "plain": CSV.encode(),
    "mark": CSV.replace("\n", "\r\n").encode("utf-8-sig"),
    "wide": CSV.replace(",", "\t").encode("utf-16"),
    "european": EUROPEAN.replace("time", "Time (µs)").encode("cp1252"),
    "title": f"Cells over time, day 2\n\n{CSV},,\n".encode(),
    "title like a heading": f"Time\n{CSV}".encode(),
    "no mark": CSV.replace("\n", "\r\n").encode("utf-16-le"),
    "spaces": CSV.replace(",,", ",NA,").replace(",", "  ").encode(),
}  # fmt: skip


@pytest.mark.parametrize("name", FILES)
def test_each_file_is_read_whole(name, tmp_path):
    (tmp_path / "cells.csv").write_bytes(FILES[name])
    assert_whole(read(tmp_path / "cells.csv"))


def test_the_result_says_which_columns_were_used():
    result = read(FORMS["units"].assign(cell=3))
    used = {"time": "Time (min)", "product": "product [a.u.]", "on": "on"}
    assert result.columns == (used,) and "'product [a.u.]'" in repr(result)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (TABLE.assign(Product=1), r"\['product', 'Product'\] could be `product`"),
        (FORMS["units"].assign(time_h=1), "could be the time"),
        (TABLE.assign(time=[5, None, 5, 10]), "missing values in rows that hold data"),
        (TABLE.assign(time="5 min"), "'5 min' is none"),
        (TABLE.assign(product="1,234"), "decimal or in thousands"),
        (TABLE.assign(time=pd.to_timedelta(TABLE.time, unit="min")), "unit of its own"),
        (TABLE.assign(time=pd.Timestamp("2020-01-01", tz="UTC")), "unit of its own"),
        (
            FORMS["dataset"].assign_coords(time=np.array([5, 10], "m8[s]")),
            "unit of its",
        ),
    ],
)
def test_what_is_ambiguous_is_named(table, words):
    with pytest.raises((TypeError, ValueError), match=words):
        read(table)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CSV + "5,1,2,3\n", "line 6"),
        (CSV + "5,1\n", "line 6"),
        ("a,b\n1,2\n", "`time`"),
        ("", "`time`"),
    ],
)
def test_a_broken_file_is_named(text, words, tmp_path):
    (tmp_path / "cells.csv").write_text(text)
    with pytest.raises(ValueError, match=words):
        read(str(tmp_path / "cells.csv"))


class Quantity(np.ndarray):
    """As astropy's, which NumPy takes for a plain array."""

    unit = "min"


@pytest.mark.parametrize(
    "times",
    [
        np.array([1, 2], "m8[ns]"),
        [datetime.timedelta(1)] * 2,
        np.ones(2).view(Quantity),
    ],
    ids=["numpy", "python", "quantity"],
)
def test_times_with_a_unit_are_never_bare_numbers(times):
    for call in (
        lambda: px.simulate(GENE, key=KEY, t1=3.0, ts=times),
        lambda: px.log_likelihood(GENE, jumps=times, channels=[0, 1], t1=3.0),
        lambda: read(PRODUCT, ts=times, observe="product"),
        lambda: px.particle_filter(GENE, key=KEY, ts=times, data=[0, 1], observe="on"),
    ):
        with pytest.raises(TypeError, match="unit of its own"):
            call()


def products(path, text=None):
    if text is not None:
        path.write_text(text)
    return read(path, observe="product").conditions[0].data["product"][0].tolist()


@pytest.mark.parametrize(
    "text",
    [
        "# made by me\n# time,product\n1.0e+00,2.0e+00\n2.0e+00,3.0e+00\n",
        "# time, product\n1.0e+00 2.0e+00\n2.0e+00 3.0e+00\n# the end\n",
        '"time" "product"\n"1" 1 2\n"2" 2 3\n',
        "time;product\na;1;2,0\nb;2;3,0\n",
        '"","time","product"\n"1",1,2\n"2",2,3\n',
        "cell,time,product\n# 1,1,2\n# no data\n# 2,2,3\n",
        'time,product,note\n1,2,"two\nlines"\n2,3,5" dish\n',
    ],
)
def test_what_numpy_and_r_write_is_read(text, tmp_path):
    assert products(tmp_path / "cells.txt", text) == [2, 3]
    (tmp_path / "cells.gz").write_bytes(gzip.compress(text.encode()))
    assert products(tmp_path / "cells.gz") == [2, 3]


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ('2\t3\t"open\n3\t4\tc', "a quote opens"),
        ("2\t1.200\tb", "decimal or in thousands"),
        ("2\t1_000\tb", "is none"),
        ("\t3\tb", "missing values"),
        ("2\tinf\tb", "infinite"),
        ("Total\t950\t", "row of totals"),
        pytest.param('2\t3\t"open' + "\n3\t4\tc" * 50_000, "quote", id="long quote"),
    ],
)
def test_an_error_names_the_file_and_the_line(rows, words, tmp_path):
    with pytest.raises((TypeError, ValueError), match=words) as caught:
        products(tmp_path / "cells.tsv", f"time\tproduct\tnote\n\n1\t950\ta\n{rows}\n")
    assert f"line 4 of {tmp_path / 'cells.tsv'}" in str(caught.value).replace(
        "Line", "line"
    )


def test_a_row_that_is_commented_out_is_seen(tmp_path):
    with pytest.warns(UserWarning, match="1 line.* The first is line 3"):
        assert products(tmp_path / "a.csv", "time,product\n1,2\n# 2,3\n") == [2]


def test_a_table_beyond_the_limits_is_refused_at_once(tmp_path):
    with open(tmp_path / "large.csv", "wb") as file:
        file.truncate(800_000_000)
    with pytest.raises(ValueError, match="limit of 400,000,000 bytes"):
        read(tmp_path / "large.csv")
    with pytest.raises(ValueError, match="limit of 40,000,000 cells"):
        products(tmp_path / "wide.csv", "time" + ",x" * 999 + "\n1,2" * 50_000)


def test_a_workbook_is_read_unless_it_hides_something(tmp_path):
    path = tmp_path / "cells.xlsx"

    def save(**sheets):
        with pd.ExcelWriter(path) as book:
            for name, table in sheets.items():
                table.to_excel(book, sheet_name=name, startrow=2, startcol=1)
        return path

    assert_whole(read(save(notes=pd.DataFrame({"who": ["me"]}), data=TABLE)))
    with pytest.raises(ValueError, match=r"sheets \['a', 'b'\]"):
        read(save(a=TABLE, b=TABLE))
    with pytest.raises(ValueError, match=r"Line 4 of .* never computed"):
        read(save(a=TABLE.assign(product="=1+1")))
    with pytest.raises(TypeError, match=r"line 4 of .*'#DIV/0!'"):
        read(save(a=TABLE.assign(product="#DIV/0!")))


DATASET = FORMS["dataset"]
BACKWARDS = DATASET.isel(time=[1, 0])
LABELLED = {
    "arrays": dict(BACKWARDS.data_vars),
    "series": dict(TABLE.set_index("time").items()),
    "stacked": BACKWARDS.to_dataarray("species"),
    "beside time": DATASET.assign(heat=("time", [1, 2])),
    "beside more": DATASET.assign(image=(("time", "x"), np.zeros((2, 3), "m8[s]"))),
}


@pytest.mark.parametrize("ts", [None, [5, 10]])
@pytest.mark.parametrize("name", LABELLED)
def test_labels_decide_and_an_unrelated_variable_does_not(name, ts):
    assert_whole(read(LABELLED[name], ts=ts))


def test_labels_that_do_not_fit_are_named():
    square = BACKWARDS["product"].rename(time="hours")
    data = read(square, ts=[5, 10]).conditions[0].data
    np.testing.assert_array_equal(data["product"], PRODUCT)
    with pytest.raises(ValueError, match="which are the times"):
        read(square, ts=[1, 2])
    with pytest.raises(ValueError, match="not in `ts`"):
        read(BACKWARDS["product"], ts=[1, 2])
    with pytest.raises(ValueError, match="same dimensions"):
        read(DATASET.assign(on=("time", [0, 1])))


def test_a_series_is_read_by_its_labels_too():
    observed = {"product": np.zeros(())}
    series = pd.Series([3.0, 2.0], index=[10, 5])
    assert as_series(series, [5, 10], observed)[1]["product"].tolist() == [2, 3]
    doses = {"alpha": pd.Series([7.0, 6.0], index=[1, 0])}
    for panel in (
        px.TimeSeries(LABELLED["beside time"], by="cell", covariates=doses),
        px.TimeSeries(LABELLED["beside more"], by="cell", covariates=doses),
        px.TimeSeries(LABELLED["arrays"], by="cell", covariates=doses),
        px.TimeSeries(BACKWARDS["product"], ts=[5, 10], covariates=doses),
    ):
        panel, _ = as_observed(panel, observed)
        measured = panel_of(panel, GENE, 0.0, float)
        values = np.where(
            *(x["product"] for x in (measured.present, measured.values)), np.nan
        )
        np.testing.assert_array_equal(values[..., 0], PRODUCT)
        assert panel._records.covariates["alpha"].tolist() == [6, 7]


def test_a_wide_file_that_is_cut_within_a_character_is_refused(tmp_path):
    (tmp_path / "cells.csv").write_bytes(CSV.encode("utf-16")[:-3])
    with pytest.raises(ValueError, match="marked as utf-16le, and is damaged"):
        read(tmp_path / "cells.csv")


@pytest.mark.parametrize(
    ("last", "labels"),
    [
        ("7", [7]),
        ("007", ["007", "7"]),
        ("7.10", ["7", "7.10"]),
        ("P7", ["7", "P7"]),
        ("+7", ["+7", "7"]),
    ],
)
@pytest.mark.parametrize("marks", [",.", ";,", "\t,"])
def test_a_label_keeps_its_spelling_far_down_a_file(last, labels, marks, tmp_path):
    rows = [f"7,{k},1.25" for k in range(1500)]
    text = "\n".join(["id,time,x", *rows, "?,2000,1.250"])
    text = text.translate(str.maketrans(",.", marks)).replace("?", last)
    (tmp_path / "cells.csv").write_text(text)
    series = px.TimeSeries(tmp_path / "cells.csv", by="id")
    assert series.individuals.tolist() == labels
    assert series._records.values.numbers("x").tolist() == [1.25] * 1501


def test_small_numbers_keep_their_digits_and_unnamed_ids_their_spelling(tmp_path):
    path = tmp_path / "cells.csv"
    path.write_text("time,id,x\n1,1.1,0.5\n1,1.10,0.000000000000000012345\n")
    values = px.TimeSeries(path, by="id")._records.values
    assert values.numbers("x").tolist() == [0.5, 1.2345e-17]
    with pytest.raises(ValueError, match="Give by='id'"):
        px.TimeSeries(path)
