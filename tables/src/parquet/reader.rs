//! Reading a file's rows.

use std::{fs::File, io};

use parquet::schema::types::SchemaDescPtr;

use super::{
    assemble::Assembler,
    categories::Categorical,
    column::Column,
    footer::{Footer, RowGroup, read_footer},
    pages::{OpenPages, Pages},
    schema::Schema,
    shape::Node,
};
use crate::error::Error;

/// A Parquet file whose footer has been read.
pub struct Reader {
    file: File,
    columns: SchemaDescPtr,
    root: Node,
    row_groups: Vec<RowGroup>,
    stored_schema: Vec<u8>,
}

impl Reader {
    /// Reads the footer. The file's position is neither used nor changed.
    pub fn open(file: File) -> Result<Self, Error> {
        Self::open_guarding(file, &|_| false)
    }

    /// As [`open`](Self::open), but keeps the categories of the columns that are secret out of the schema.
    pub fn open_guarding(file: File, is_secret: &dyn Fn(&str) -> bool) -> Result<Self, Error> {
        let footer = read_footer(&file)?;
        let footer = Footer::parse(&footer)?;
        let mut schema = Schema::of(&footer)?;
        if footer.row_groups.iter().any(|group| group.chunks.len() != schema.columns.num_columns()) {
            return Err(Error::corrupt("a row group does not have the schema's columns"));
        }
        let declared = |column: Categorical| {
            let chunk = footer.row_groups.first()?.chunks[column.index];
            // A page that cannot be read is reported with its rows.
            let page = Pages::new(&file, chunk, &OpenPages::default()).next().ok()??;
            column.declared_in(page).map(|categories| (column.name, categories))
        };
        let categoricals = schema.categoricals().into_iter().filter(|column| !is_secret(&column.name));
        schema.categories = categoricals.filter_map(declared).collect();
        let (root, stored_schema) = (Node::of(&schema.columns)?, schema.to_stored()?);
        Ok(Self { file, columns: schema.columns, root, row_groups: footer.row_groups, stored_schema })
    }

    /// The schema and the key-value metadata, as [`Writer::new`](super::Writer::new) takes them.
    pub fn schema(&self) -> &[u8] {
        &self.stored_schema
    }

    /// Calls `each` with every row in order, as a JSON object on one line.
    pub fn for_each(self, mut each: impl FnMut(&[u8]) -> io::Result<()>) -> Result<(), Error> {
        self.read_rows(&mut each)
    }

    fn read_rows(&self, each: &mut dyn FnMut(&[u8]) -> io::Result<()>) -> Result<(), Error> {
        for group in self.row_groups.iter().filter(|group| group.rows > 0 && !group.chunks.is_empty()) {
            let open = OpenPages::default();
            let columns = self.columns.columns().iter().zip(&group.chunks);
            let columns = columns.map(|(column, &chunk)| Column::new(column, Pages::new(&self.file, chunk, &open)));
            let mut assembler = Assembler { columns: columns.collect(), row: Vec::new() };
            for _ in 0..group.rows {
                assembler.row.clear();
                assembler.append(&self.root, 0)?;
                each(&assembler.row)?;
            }
            for column in &mut assembler.columns {
                if column.peek()?.is_some() {
                    return Err(Error::corrupt("a column has more values than there are rows"));
                }
            }
        }
        Ok(())
    }
}
