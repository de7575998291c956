//! The durable record of the definitions that were registered at a root.
//!
//! The file's checksums are verified whenever it is opened, and it is opened again after a failure,
//! so a root needs no restart once a full disk has space again.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use cellway_mapping::Definition;
use parking_lot::Mutex;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use super::folder::{DataError, prepare, private_file};

/// From a service's name to its definition as JSON.
const SERVICES: TableDefinition<'_, &str, &str> = TableDefinition::new("services");

pub(crate) struct Registry {
    /// `None` while the file cannot be opened again after a failure.
    database: Mutex<Option<Database>>,
    /// `None` if the registry is in memory.
    path: Option<PathBuf>,
    is_copy: bool,
}

impl Registry {
    /// Opens the registry in `folder`, or one in memory. A copy of etcd's has a file of its own.
    pub(crate) fn open(folder: Option<&Path>, is_copy: bool) -> Result<Self, DataError> {
        folder.map(prepare).transpose()?;
        let file = if is_copy { "etcd-copy.redb" } else { "registry.redb" };
        let path = folder.map(|folder| folder.join(file));
        let registry = Self { database: Mutex::default(), path, is_copy };
        registry.with_database(|_| Ok(()))?;
        Ok(registry)
    }

    /// Stores these definitions and no others.
    pub(crate) fn replace_all(
        &self,
        definitions: &BTreeMap<String, Definition>,
    ) -> Result<(), DataError> {
        let rows = definitions.iter().map(|(name, it)| Ok((name.as_str(), self.to_json(it)?)));
        let rows: Vec<_> = rows.collect::<Result<_, DataError>>()?;
        self.with_database(|database| {
            let transaction = database.begin_write()?;
            let mut table = transaction.open_table(SERVICES)?;
            table.retain(|_, _| false)?;
            for (name, json) in &rows {
                table.insert(name, json.as_str())?;
            }
            drop(table);
            Ok(transaction.commit()?)
        })
    }

    pub(crate) fn definitions(&self) -> Result<Vec<Definition>, DataError> {
        let rows: Vec<String> = self.with_database(|database| {
            // The first registration makes the table, so a start needs no free space.
            let table = match database.begin_read()?.open_table(SERVICES) {
                Err(redb::TableError::TableDoesNotExist(_)) => return Ok(Vec::new()),
                table => table?,
            };
            table.iter()?.map(|row| Ok(row?.1.value().to_owned())).collect()
        })?;
        rows.iter()
            .map(|json| serde_json::from_str(json).map_err(|error| self.damage(&error)))
            .collect()
    }

    /// Stores or removes a definition, on disk before it returns. Says whether there was one.
    pub(crate) fn set(
        &self,
        name: &str,
        definition: Option<&Definition>,
    ) -> Result<bool, DataError> {
        let json = definition.map(|definition| self.to_json(definition)).transpose()?;
        self.with_database(|database| {
            let transaction = database.begin_write()?;
            let mut table = transaction.open_table(SERVICES)?;
            let existed = match &json {
                Some(json) => table.insert(name, json.as_str())?.is_some(),
                None => table.remove(name)?.is_some(),
            };
            drop(table);
            transaction.commit()?;
            Ok(existed)
        })
    }

    /// Does `work`. After an I/O error redb refuses everything until it is opened again.
    fn with_database<T>(
        &self,
        work: impl FnOnce(&Database) -> Result<T, redb::Error>,
    ) -> Result<T, DataError> {
        let mut slot = self.database.lock();
        let database = slot.take().map_or_else(|| self.open_database(), Ok);
        let database = database.map_err(|error| self.failure(error))?;
        let outcome = work(&database);
        *slot = if outcome.is_err() && self.path.is_some() {
            drop(database);
            // An open file keeps other roots out, so this does not wait for the next use.
            self.open_database().ok()
        } else {
            Some(database)
        };
        outcome.map_err(|error| self.failure(error))
    }

    fn open_database(&self) -> Result<Database, redb::Error> {
        let mut builder = Database::builder();
        // Without the check, redb trusts the file and may panic on a damaged one.
        builder.set_cache_size(1 << 20).set_check_integrity_on_open(true);
        let Some(path) = &self.path else {
            return Ok(builder.create_with_backend(redb::backends::InMemoryBackend::new())?);
        };
        // Any failure to make it shows again when it is opened.
        _ = private_file().write(true).create_new(true).open(path);
        Ok(builder.create(path)?)
    }

    fn to_json(&self, definition: &Definition) -> Result<String, DataError> {
        serde_json::to_string(definition).map_err(|error| self.unusable(&error))
    }

    fn failure(&self, error: redb::Error) -> DataError {
        match &error {
            redb::Error::DatabaseAlreadyOpen => DataError::InUse(self.path()),
            redb::Error::Corrupted(_) => self.damage(&error),
            redb::Error::Io(cause)
                if matches!(cause.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof) =>
            {
                self.damage(&error)
            }
            _ => self.unusable(&error),
        }
    }

    fn unusable(&self, cause: &impl ToString) -> DataError {
        DataError::Registry { path: self.path(), cause: cause.to_string() }
    }

    fn damage(&self, cause: &impl ToString) -> DataError {
        let remedy = if self.is_copy {
            "delete it, and the services are copied from etcd again"
        } else {
            "restore it from a backup, or move it away and register the services again"
        };
        DataError::DamagedRegistry { path: self.path(), cause: cause.to_string(), remedy }
    }

    fn path(&self) -> PathBuf {
        self.path.clone().unwrap_or_else(|| "in memory".into())
    }
}
