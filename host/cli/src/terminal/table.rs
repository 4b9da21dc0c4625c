//! Columns that line up, whatever script their text is in.

use farcall_wire::text::Escaped;
use unicode_width::UnicodeWidthStr as _;

/// `rows` under `header`, a line each.
pub(crate) fn table<'a>(
    header: impl IntoIterator<Item = &'a str>,
    rows: impl IntoIterator<Item = impl IntoIterator<Item = String>>,
) -> String {
    let header = Vec::from_iter(header.into_iter().map(str::to_owned));
    let escaped = |cell: String| Escaped(&cell).to_string();
    let rows = rows.into_iter().map(|row| Vec::from_iter(row.into_iter().map(escaped)));
    let rows: Vec<_> = std::iter::once(header).chain(rows).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].width()).max().unwrap_or(0);
    let widths = Vec::from_iter((0..rows[0].len()).map(width));
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths);
        let cells = cells.map(|(cell, width)| cell.clone() + &" ".repeat(width + 2 - cell.width()));
        cells.collect::<String>().trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn wide_characters_keep_the_columns_straight() {
        let rows = [["計算機", "pool"], ["a", "single"]].map(|row| row.map(String::from));
        assert_eq!(
            super::table(["NAME", "MODE"], rows),
            "NAME    MODE\n計算機  pool\na       single\n"
        );
    }
}
