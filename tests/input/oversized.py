"""Small inputs that would cost a great deal, each tried in a process with caps."""

import gzip
import io
import json
import re
import resource
import tempfile
import time
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import polars as pl
import psutil
import xlsxwriter

from input.reading import npy, read, workbook
from tailbound.errors import InvalidInput
from tailbound.limits import Limits
from tailbound.problem.build import build_problem
from tailbound.problem.document import parse_document, parse_spec
from tailbound.tables.read import read_table
from tailbound.tables.store import import_table

MEMORY_BYTES, CPU_SECONDS = 2 * 2**30, 15
SMALL = Limits(unpacked_bytes=2**24)
TIGHT = Limits(working_bytes=2**24)


def problem(content):
    return build_problem(parse_spec(parse_document(content.encode()).data))


def changed(**change):
    return problem(
        json.dumps({"variables": {"x": {"lower": 0, "upper": 1}}, "minimize": "x"} | change)
    )


def aliases(first, form):
    levels = (
        f"a{at}: &a{at} " + form.format(", ".join([f"*a{at - 1}"] * 9)) for at in range(1, 20)
    )
    return problem("\n".join([f"a0: &a0 {first}", *levels]))


def zipped(name):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, bytes(2**25))
    return file.getvalue()


def far_cell():
    with xlsxwriter.Workbook(file := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        sheet.write("A1", 1)
        sheet.write("XFD1048576", 1)
    return file.getvalue()


def false_count():
    sound = zipfile.ZipFile(io.BytesIO(workbook({"Data": [["a"], [1]]})))
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name in sound.namelist():
            archive.writestr(name, sound.read(name).replace(b'Count="1', b'Count="100000000000'))
    return file.getvalue()


def constant_parquet():
    pl.select(a=pl.zeros(10**7, pl.Int8)).write_parquet(file := io.BytesIO())
    return file.getvalue()


def parquet(column, **options):
    frame = pl.DataFrame({"extra": column}).with_columns(value=0.5)
    frame.write_parquet(file := io.BytesIO(), **options)
    return file.getvalue()


def repeated(dtype):
    return parquet(pl.repeat("x" * 10**5, 20_000, eager=True).cast(dtype), statistics=False)


def shared_text():
    return workbook({"Data": [["extra", "value"], *[["x" * 30_000, 0.5]] * 10_000]})


def long_vectors(count, **change):
    define = {f"d{at}": f"x + {at}" for at in range(count)}
    return changed(variables={"x": {"size": 10**5}}, minimize="sum(x)", define=define, **change)


def outer(size, **change):
    return changed(data={"a": [[1]] * size, "b": [[1] * size], "i": [0] * 10**5}, **change)


def doubling(count):
    return {"d0": "x"} | {f"d{at}": f"abs(d{at - 1}) + d{at - 1}" for at in range(1, count)}


# For each, the words of its refusal.
CASES = {
    "aliases of lists": (lambda: aliases("[1]", "[{}]"), "yaml_alias_values"),
    "aliases of a long text": (lambda: aliases("x" * 10**5, "[{}]"), "yaml_alias_values"),
    "an alias of itself": (lambda: problem("a: &a [*a]"), "anchor"),
    "deep YAML": (lambda: problem("a: " + "[" * 10**6), "nested"),
    "deep JSON": (lambda: problem('{"a": ' + "[" * 10**6), "nested"),
    "deep data": (lambda: changed(data={"a": json.loads("[" * 500 + "]" * 500)}), "nested"),
    "long YAML": (lambda: problem("a: " + "b " * 2**23), "yaml_bytes"),
    "many values": (lambda: problem('{"a": [' + "0," * 21_000_000), "document_values"),
    "many digits": (lambda: problem('{"a": ' + "9" * 10**6 + "}"), "digits"),
    "many unknown keys": (lambda: changed(**{f"k{at}": 0 for at in range(10**5)}), "Unknown key"),
    "many bad entries": (
        lambda: changed(variables={f"x{at}": {"lowr": 0} for at in range(20_000)}),
        "lower",
    ),
    "long request": (
        lambda: parse_document(bytes(2000), Limits(request_bytes=1000)),
        "request_bytes",
    ),
    "long expression": (lambda: changed(minimize="x + " * 10**6 + "x"), "limit"),
    "deep expression": (lambda: changed(minimize="abs(" * 5000 + "x" + ")" * 5000), "limit"),
    "many signs": (lambda: changed(minimize="-" * 90_000 + "x"), "deep"),
    "deep definitions": (lambda: changed(define=doubling(5000)), "limit"),
    "tower of powers": (lambda: changed(minimize="x + 9^9^9^9"), "finite"),
    "huge variable": (lambda: changed(variables={"x": {"size": 10**12}}), "limit"),
    "huge random vector": (
        lambda: changed(random={"e": {"distribution": "norm", "size": 10**12}}),
        "limit",
    ),
    "many constraints": (
        lambda: changed(subject_to={f"c{at}": "x <= 1" for at in range(100_001)}),
        "limit",
    ),
    "many chains": (lambda: changed(options={"chains": 10**12}), "limit"),
    "many large constants": (
        lambda: outer(10_000, define={f"m{at}": f"(a + {at}) * b" for at in range(20)}),
        "working_bytes",
    ),
    "repeated indices": (lambda: outer(10_000, define={"m": "b[i]"}), "working_bytes"),
    "a large constant many times in a bound": (
        lambda: outer(2000, variables={"x": {"lower": ["a * b"] * 100}}),
        "working_bytes",
    ),
    "one large constant in many constraints": (
        lambda: outer(
            1000,
            variables={"x": {"size": 1000}},
            minimize="sum(x)",
            define={"m": "a * b"},
            subject_to={f"c{at}": f"m @ x <= {at}" for at in range(99)},
        ),
        "working_bytes",
    ),
    "many long vectors": (lambda: long_vectors(1000), "working_bytes"),
    "many long vectors in the result": (lambda: long_vectors(150), "working_bytes"),
    "a long vector in each scenario": (
        lambda: changed(
            data={"a": [1] * 10**5},
            random={"e": {"values": list(range(10**4))}},
            minimize="x + sum(cvar(e * a, 0.5))",
        ),
        "working_bytes",
    ),
    "a long text in Parquet": (lambda: read(repeated(pl.String)), "working_bytes"),
    "a long category in Parquet": (lambda: read(repeated(pl.Categorical)), "working_bytes"),
    "long bytes in Parquet": (lambda: read(repeated(pl.Binary)), "working_bytes"),
    "a long text in a workbook": (lambda: read(shared_text()), "working_bytes"),
    "a long text in gzip": (
        lambda: read(
            gzip.compress(b"a,b\n") + gzip.compress((b"x" * 999 + b",1\n") * 999) * 50, TIGHT
        ),
        "working_bytes",
    ),
    "large upload": (lambda: read("1\n" * 1000, Limits(upload_bytes=1000)), "upload_bytes"),
    "gzip": (lambda: read(gzip.compress(bytes(2**24)) * 1000, SMALL), "unpacked_bytes"),
    "gzip in gzip": (lambda: read(gzip.compress(gzip.compress(b"1\n"))), "packed"),
    "zip": (lambda: read(zipped("table.csv"), SMALL), "unpacked_bytes"),
    "workbook": (lambda: read(zipped("xl/workbook.xml"), SMALL), "unpacked_bytes"),
    "far cell": (lambda: read(far_cell()), "nearly empty"),
    "false count of texts": (lambda: read(false_count()), "damaged"),
    "Parquet": (lambda: read(constant_parquet(), SMALL), "unpacked_bytes"),
    "bytes as floats": (lambda: read(npy(np.zeros(2**22, "i1")), SMALL), "unpacked_bytes"),
    "digits as floats": (lambda: read("1,2\n" * 2**21, SMALL), "unpacked_bytes"),
    "false .npy shape": (
        lambda: read(
            npy(np.eye(2)).replace(b"(2, 2), }" + b" " * 12, b"(2" + b"0" * 12 + b", 2), }")
        ),
        "cut short",
    ),
    "many columns": (lambda: read("1," * 10**6), "table_columns"),
    "many columns between spaces": (lambda: read("1 " * 4 * 10**6), "table_columns"),
    "many columns further down": (lambda: read("1,2\n" * 1000 + "1," * 4 * 10**6), "ragged"),
    "endless line": (lambda: read("1" * 2**26), "table_columns"),
    "open quote": (lambda: read('a,b\n"1,2\n' + "3,4\n" * 10**6), "quote"),
    "only blank lines": (lambda: read("\n" * 2**25), "empty"),
    "wide and short rows": (
        lambda: read(
            "1," * 50_000 + "\n" + ("1," * 50_000 + "\n") * 9 + "1\n" * 10**6, drop_incomplete=True
        ),
        "ragged",
    ),
}


def cap_memory():
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))


def refusal_of(case):
    resource.setrlimit(
        resource.RLIMIT_CPU, (int(time.process_time()) + CPU_SECONDS, resource.RLIM_INFINITY)
    )
    try:
        CASES[case][0]()
    except InvalidInput as error:
        return str(error)
    return "accepted"


def growth_by_reading(path):
    """The rise of this process's peak memory, in bytes, and the table's report."""
    read(parquet(["a"]))
    before = psutil.Process().memory_info().rss
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    report = read_table(path).report
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return 1024 * int(peak[1]) - before, report


def allocated_by_import(array):
    """The peak of the bytes allocated while a .npy file of this array is stored."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "table.npy", array)
        tracemalloc.start()
        try:
            import_table(path, Path(folder) / "stored")
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
