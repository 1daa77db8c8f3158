"""Writes workbooks past each limit, and seeded mutations of a valid one whose archives are still sound."""

import random
import zipfile
from pathlib import Path

import workbooks

SHEET = "xl/worksheets/sheet1.xml"
MIB = 1 << 20


def save(path, parts, changes):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in (parts | changes).items():
            archive.writestr(name, content)


def main():
    workbooks.make()
    with zipfile.ZipFile("book.xlsx") as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    seeded = random.Random(1)

    def sheet(rows, before=""):
        return {SHEET: f"<worksheet>{before}<sheetData>{rows}</sheetData></worksheet>"}

    def cell(place):
        return f'<row><c r="{place}"><v>1</v></c></row>'

    save("bomb.xlsx", parts, sheet(" " * 65 * MIB))
    save("long-row.xlsx", parts, sheet(f"<row>{' ' * 65 * MIB}</row>") | {"noise.bin": seeded.randbytes(MIB)})
    save("deep.xlsx", parts, sheet("<row>" * 10_000))
    save("far.xlsx", parts, sheet(f"<row>{'<c><v>1</v></c>' * 17_000}</row>"))
    save("unordered.xlsx", parts, sheet(cell("A2") + cell("A1")))
    save("sparse.xlsx", parts, sheet(cell("A1") + cell("XFD1048576"), '<dimension ref="A1:XFD1048576"/>'))
    save("wide.xlsx", parts, sheet(f"<row>{'<c><v>1</v></c>' * 16_000}</row>" + "<row><c><v>1</v></c></row>" * 13_000))
    save("styles.xlsx", parts, {"xl/styles.xml": f"<styleSheet><font a='{'x' * MIB}'/>{'<xf/>' * 600}</styleSheet>"})
    strings = {"xl/sharedStrings.xml": f"<sst><si><t>{'x' * MIB}</t></si></sst>"}
    save("repeated.xlsx", parts, strings | sheet("<row>" + '<c t="s"><v>0</v></c>' * 10_000 + "</row>"))

    Path("mutated").mkdir()
    for number in range(400):
        name = seeded.choice([SHEET] * 6 + sorted(part for part in parts if "theme" not in part))
        content = bytearray(parts[name])
        values = [at for at, byte in enumerate(content) if chr(byte).isdigit()]
        at = seeded.choice(values) if number % 2 else seeded.randrange(len(content))
        content[at : at + seeded.randrange(3)] = seeded.choice([b"", b"0", b"9" * 20, b"-", b"ZZZZZZZZ", b"e308", b"\xff"])
        save(f"mutated/{number}.xlsx", parts, {name: bytes(content)})


if __name__ == "__main__":
    main()
