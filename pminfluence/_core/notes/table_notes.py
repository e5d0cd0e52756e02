"""How a file was read."""

from pminfluence._core.notes.note import Code
from pminfluence._core.wording import Items, counted, named, quoted


@Code
def stray_bytes(file: str, count: int, line: int) -> str:
    return (
        f"{quoted([file])} is UTF-8 but for {counted(count, 'byte')}, first on line {line}, which "
        "were replaced by \ufffd. Correct them if they matter."
    )


@Code
def guessed_encoding(file: str, encoding: str, example: str) -> str:
    return (
        f"{quoted([file])} is not UTF-8, and was read as {encoding}, which gives "
        f"{quoted([example])}. If that looks wrong, name the encoding with --encoding (encoding= "
        "in Python)."
    )


@Code
def guessed_comma(column: str, example: str, row: int, is_decimal: bool) -> str:
    return (
        f"The column {quoted([column])} has {quoted([example])} in row {row}, and its comma was "
        f"read as {'a decimal mark' if is_decimal else 'a thousands separator'}. If that is wrong, "
        "name the decimal mark with --decimal (decimal= in Python)."
    )


@Code
def one_number_in_two_ways(column: str, cells: Items) -> str:
    return (
        f"The column {quoted([column])} has {quoted(cells, 3)}, which are one number. As groups, "
        "clusters or a factor they are kept apart. To have them as text, name the column in text= "
        "(--text). If they are one label, write them alike."
    )


@Code
def units_left_out(line: int, cells: Items) -> str:
    return f"Left out line {line} ({quoted(cells, 4)}), as units under the header."


@Code
def repeated_header() -> str:
    return "The header is repeated among the rows. The repeats were left out."


@Code
def joined_header(names: Items) -> str:
    return f"The header has two rows, which were joined into {quoted(names, 6)}."


@Code
def footer_left_out(starts: Items) -> str:
    return (
        f"Left out {counted(len(starts), 'line')} under the table, as notes or totals: "
        f"{quoted(starts)}."
    )


@Code
def unusable_label_column(rows: Items) -> str:
    return (
        f"The column of labels has duplicates or gaps, in {named('row', rows, 4)}. So cases are "
        "known by their data rows, counted from 1."
    )


@Code
def shared_value_labels(column: str, labels: Items) -> str:
    return (
        f"In {quoted([column])}, several codes have the label {quoted(labels)}. They were kept "
        "apart, each with its code in brackets."
    )


@Code
def chosen_sheet(sheet: str) -> str:
    return f"Read the sheet {quoted([sheet])}, the only one with a table of numbers."


@Code
def formulas_without_values(cells: Items) -> str:
    return (
        f"No value is stored for the formula in {named('cell', cells, 4)}, so that is read as "
        "missing. Open the workbook in a spreadsheet program, and save it."
    )


@Code
def hidden_rows(lines: Items) -> str:
    return (
        f"The sheet has {counted(len(lines), 'hidden row')}, as after a filter: "
        f"{named('line', lines, 4)}. All rows were read. To leave some out, delete them."
    )
