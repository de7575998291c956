//! The root's durable record of registered definitions.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use cellway_mapping::Definition;
use redb::{Database, DatabaseError, ReadableDatabase, ReadableTable, TableDefinition};

use crate::data::{self, DataError};

/// From a service's name to its definition as JSON.
const SERVICES: TableDefinition<'_, &str, &str> = TableDefinition::new("services");

pub(crate) struct Registry {
    database: Database,
    path: PathBuf,
}

impl Registry {
    /// Opens the registry in `folder`, or one in memory.
    pub(crate) fn open(folder: Option<&Path>) -> Result<Self, DataError> {
        folder.map(data::prepare).transpose()?;
        let path = folder.unwrap_or(Path::new("")).join("registry.redb");
        let mut builder = Database::builder();
        builder.set_cache_size(1 << 20);
        let opened = match folder {
            Some(_) => builder.create(&path),
            None => builder.create_with_backend(redb::backends::InMemoryBackend::new()),
        };
        let registry = match opened {
            Ok(database) => Self { database, path },
            Err(DatabaseError::DatabaseAlreadyOpen) => return Err(DataError::InUse(path)),
            Err(error) => return Err(DataError::Registry { path, cause: error.to_string() }),
        };
        // The first write makes the table.
        registry.set("", None)?;
        Ok(registry)
    }

    pub(crate) fn definitions(&self) -> Result<Vec<Definition>, DataError> {
        let read = || -> Result<Vec<String>, redb::Error> {
            let table = self.database.begin_read()?.open_table(SERVICES)?;
            table.iter()?.map(|row| Ok(row?.1.value().to_owned())).collect()
        };
        let rows = read().map_err(|error| self.failure(error))?;
        rows.iter()
            .map(|json| serde_json::from_str(json).map_err(|error| self.failure(error)))
            .collect()
    }

    /// Stores or removes a definition, on disk before it returns. Says whether there was one.
    pub(crate) fn set(
        &self,
        name: &str,
        definition: Option<&Definition>,
    ) -> Result<bool, DataError> {
        let json = definition
            .map(serde_json::to_string)
            .transpose()
            .map_err(|error| self.failure(error))?;
        let write = || -> Result<bool, redb::Error> {
            let transaction = self.database.begin_write()?;
            let mut table = transaction.open_table(SERVICES)?;
            let existed = match &json {
                Some(json) => table.insert(name, json.as_str())?.is_some(),
                None => table.remove(name)?.is_some(),
            };
            drop(table);
            transaction.commit()?;
            Ok(existed)
        };
        write().map_err(|error| self.failure(error))
    }

    fn failure(&self, cause: impl Display) -> DataError {
        DataError::Registry { path: self.path.clone(), cause: cause.to_string() }
    }
}
