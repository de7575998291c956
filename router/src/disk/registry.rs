//! The durable record of the definitions that were registered at a root.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::{Path, PathBuf};

use cellway_mapping::Definition;
use redb::{Database, DatabaseError, ReadableDatabase, ReadableTable, TableDefinition};

use super::folder::{DataError, prepare, private_file};

/// From a service's name to its definition as JSON.
const SERVICES: TableDefinition<'_, &str, &str> = TableDefinition::new("services");

pub(crate) struct Registry {
    database: Database,
    path: PathBuf,
}

impl Registry {
    /// Opens the registry in `folder`, or one in memory. A copy of etcd's has a file of its own.
    pub(crate) fn open(folder: Option<&Path>, is_copy: bool) -> Result<Self, DataError> {
        folder.map(prepare).transpose()?;
        let path = folder.unwrap_or(Path::new("")).join(if is_copy {
            "etcd-copy.redb"
        } else {
            "registry.redb"
        });
        let mut builder = Database::builder();
        builder.set_cache_size(1 << 20);
        let opened = match folder {
            Some(_) => {
                // Any failure to make it shows again when it is opened.
                _ = private_file().write(true).create_new(true).open(&path);
                builder.create(&path)
            }
            None => builder.create_with_backend(redb::backends::InMemoryBackend::new()),
        };
        match opened {
            Ok(database) => Ok(Self { database, path }),
            Err(DatabaseError::DatabaseAlreadyOpen) => Err(DataError::InUse(path)),
            Err(error) => Err(DataError::Registry { path, cause: error.to_string() }),
        }
    }

    /// Stores these definitions and no others.
    pub(crate) fn replace_all(
        &self,
        definitions: &BTreeMap<String, Definition>,
    ) -> Result<(), DataError> {
        let write = || -> Result<(), Box<dyn std::error::Error>> {
            let transaction = self.database.begin_write()?;
            let mut table = transaction.open_table(SERVICES)?;
            table.retain(|_, _| false)?;
            for (name, definition) in definitions {
                table.insert(name.as_str(), serde_json::to_string(definition)?.as_str())?;
            }
            drop(table);
            Ok(transaction.commit()?)
        };
        write().map_err(|error| self.failure(error))
    }

    pub(crate) fn definitions(&self) -> Result<Vec<Definition>, DataError> {
        let read = || -> Result<Vec<String>, redb::Error> {
            // The first registration makes the table, so a start needs no free space.
            let table = match self.database.begin_read()?.open_table(SERVICES) {
                Err(redb::TableError::TableDoesNotExist(_)) => return Ok(Vec::new()),
                table => table?,
            };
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
