//! Whether the first row of a table names its columns, judged by evidence and not by habit.

/// Words that are common in the names of columns, and rare as values.
const COLUMN_WORDS: [&str; 56] = [
    "address",
    "age",
    "amount",
    "author",
    "body",
    "category",
    "city",
    "class",
    "code",
    "comment",
    "company",
    "count",
    "country",
    "currency",
    "customer",
    "date",
    "department",
    "description",
    "email",
    "group",
    "id",
    "item",
    "key",
    "kind",
    "label",
    "language",
    "level",
    "location",
    "message",
    "month",
    "name",
    "number",
    "phone",
    "price",
    "product",
    "quantity",
    "region",
    "role",
    "score",
    "sku",
    "source",
    "state",
    "status",
    "subject",
    "tag",
    "target",
    "text",
    "time",
    "timestamp",
    "title",
    "total",
    "town",
    "type",
    "url",
    "value",
    "year",
];
const MISSING: [&str; 9] = ["", "-", "?", "n/a", "na", "nan", "none", "null", "unknown"];

fn is_missing(cell: &str) -> bool {
    MISSING.iter().any(|missing| cell.eq_ignore_ascii_case(missing))
}

fn has_digit(cell: &str) -> bool {
    cell.contains(|c: char| c.is_ascii_digit())
}

fn is_number(cell: &str) -> bool {
    has_digit(cell) && !cell.contains(char::is_alphabetic)
}

/// `code` is the text of the programs that read or write the table, which may quote its columns' names.
pub(super) fn is_evident(first: &[String], below: &[&[String]], code: &str) -> bool {
    let column = |index: usize| {
        let cells = below.iter().filter_map(move |row| row.get(index)).map(|cell| cell.trim());
        cells.filter(|cell| !is_missing(cell))
    };
    // Most of a column is enough, since a row of totals or units may stand out.
    let mostly = |index: usize, least: usize, test: fn(&str) -> bool| {
        let all = column(index).count();
        all >= least && column(index).filter(|cell| test(cell)).count() * 5 >= all * 4
    };
    let names: Vec<(usize, &str)> =
        first.iter().map(|cell| cell.trim()).enumerate().filter(|(_, cell)| !is_missing(cell)).collect();
    let is_value = |&(index, name): &(usize, &str)| is_number(name) || column(index).any(|cell| cell == name);
    let stands_out = |&(index, name): &(usize, &str)| {
        mostly(index, 1, is_number) || (!has_digit(name) && mostly(index, 3, has_digit))
    };
    let is_usual = |name: &str| {
        let last_word = name.rsplit(|c: char| !c.is_alphanumeric()).next().unwrap_or_default();
        COLUMN_WORDS.iter().any(|word| last_word.eq_ignore_ascii_case(word))
    };
    let is_quoted = |name: &str| ['"', '\''].iter().any(|quote| code.contains(&format!("{quote}{name}{quote}")));
    let count = |test: &dyn Fn(&str) -> bool| names.iter().filter(|(_, name)| test(name)).count();
    let known = count(&|name| is_usual(name) || is_quoted(name));
    let is_named = known >= 2 && known * 2 >= names.len() || (known > 0 && count(&is_usual) == names.len());
    !names.iter().any(is_value) && (is_named || names.iter().any(stands_out))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn has_header(table: &str, code: &str) -> bool {
        let rows: Vec<Vec<String>> = table.split(' ').map(|row| row.split(',').map(String::from).collect()).collect();
        is_evident(&rows[0], &rows[1..].iter().map(Vec::as_slice).collect::<Vec<_>>(), code)
    }

    #[test]
    fn a_header_needs_evidence() {
        for table in ["sprocket,q1 a,4 b,5", "name,city Ann,Oslo", "ref,who A1,x A2,y B7,z", "email a@b c@d", "id,name"]
        {
            assert!(has_header(table, ""), "{table}");
        }
        for table in
            ["a,3 b,4", "Ann,Oslo Bob,Rome", "Ann,NA Bob,4 Cy,5", "Ann,x,7 Bob,3,8", "text,name text,Bob", "Ann"]
        {
            assert!(!has_header(table, ""), "{table}");
        }
        assert!(has_header("wer,wo Ann,Oslo", "row['wer'], row[\"wo\"]"));
        assert!(!has_header("Ann,Oslo Bob,Rome", "grep 'Oslo'"));
    }
}
