//! An operator that is a query, and what the Python module that runs it is told.

use std::{collections::BTreeMap, ffi::OsString, path::PathBuf};

use serde::Serialize;
use serde_json::json;

use crate::python::Module;

/// Tells a query's run how its inputs and its output are laid out. That is no part of its fingerprint.
pub(crate) const LAYOUTS_VARIABLE: &str = "PROBER_SQL_LAYOUTS";

/// One `SELECT` statement, in which each input is a table.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Sql {
    /// The statement.
    #[serde(flatten)]
    pub query: Query,
    /// By input and column: types that are not to be detected.
    pub types: BTreeMap<String, BTreeMap<String, String>>,
    /// By input: the parts of the name by which the statement knows it, if that is not the input's own.
    pub relations: BTreeMap<String, Vec<String>>,
    /// If it runs on PostgreSQL: the keys of the pipeline's `[dbt]`, which lead to the server and hold no secret.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub postgres: Option<BTreeMap<String, String>>,
    /// The socket of a `prober.sql.forks`, which spares its run the import of DuckDB.
    #[serde(skip)]
    pub forks: Option<PathBuf>,
}

/// Where a statement is.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Query {
    /// Here.
    Text(String),
    /// In a file, from the operator's folder.
    File(String),
}

impl Sql {
    /// One whose inputs go by their own names, and have their types detected.
    pub fn new(query: Query) -> Self {
        Self { query, types: BTreeMap::new(), relations: BTreeMap::new(), postgres: None, forks: None }
    }

    /// The file that holds the statement, if one does.
    pub fn file(&self) -> Option<PathBuf> {
        if let Query::File(file) = &self.query { Some(file.into()) } else { None }
    }

    /// What runs it once.
    pub(crate) fn module(&self) -> Module {
        Module { scripts: self.file().into_iter().collect(), ..module("prober.sql.start", json!(self).to_string()) }
    }
}

pub(crate) fn module(name: &'static str, argument: impl Into<OsString>) -> Module {
    Module { extra: Some("sql"), ..Module::new(name, [argument]) }
}
