//! The data folder: its format version, and the token that a router makes for itself.

use std::fs;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use cellway_replica::Token;

/// The layout of the folder and of everything in it.
const FORMAT: &str = "1";

#[derive(Debug, thiserror::Error)]
pub enum DataError {
    #[error(
        "cannot use {path}: {cause}; check that it is writable, or choose another folder \
         with --data"
    )]
    Io { path: PathBuf, cause: io::Error },
    #[error(
        "{path} has format {found:?} and this version reads format {FORMAT}; upgrade Cellway, \
         or choose another folder with --data"
    )]
    Format { path: PathBuf, found: String },
    #[error("{path}: {cause}; or delete the file to have a new one made")]
    Token { path: PathBuf, cause: &'static str },
    #[error("another root is using {0}; give each root its own folder with --data")]
    InUse(PathBuf),
    #[error(
        "cannot use the registry {path}: {cause}; check that the disk has space and the file is \
         writable, and try again"
    )]
    Registry { path: PathBuf, cause: String },
    #[error("the registry {path} is damaged: {cause}; {remedy}")]
    DamagedRegistry { path: PathBuf, cause: String, remedy: &'static str },
}

/// Makes the folder if need be, and checks that this version can read it.
pub(crate) fn prepare(folder: &Path) -> Result<(), DataError> {
    fs::create_dir_all(folder).map_err(|cause| DataError::Io { path: folder.to_owned(), cause })?;
    match read_or_create(&folder.join("format"), FORMAT)? {
        found if found == FORMAT => Ok(()),
        found => Err(DataError::Format { path: folder.to_owned(), found }),
    }
}

/// The token in `folder`, made now if there is none.
pub fn token_in(folder: &Path) -> Result<Token, DataError> {
    prepare(folder)?;
    let path = folder.join("token");
    let secret = read_or_create(&path, &format!("{:032x}", rand::random::<u128>()))?;
    Token::new(&secret).map_err(|cause| DataError::Token { path, cause })
}

/// The token in `folder`, if a router has made one.
pub fn saved_token(folder: &Path) -> Option<Token> {
    Token::new(&fs::read_to_string(folder.join("token")).ok()?).ok()
}

/// Makes files that only this user can read.
pub(crate) fn private_file() -> fs::OpenOptions {
    let mut options = fs::File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options
}

/// Routers that start together agree on the content, and none sees it half written.
fn read_or_create(path: &Path, content: &str) -> Result<String, DataError> {
    let create = || {
        let draft = path.with_extension(format!("{:x}.tmp", rand::random::<u64>()));
        let mut file = private_file().write(true).create_new(true).open(&draft)?;
        writeln!(file, "{content}")?;
        file.sync_all()?;
        match fs::hard_link(&draft, path) {
            // Not every file system has hard links.
            Err(error) if error.kind() != ErrorKind::AlreadyExists => fs::rename(&draft, path),
            _ => fs::remove_file(&draft),
        }
    };
    let text = match fs::read_to_string(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            create().and_then(|()| fs::read_to_string(path))
        }
        read => read,
    };
    text.map(|text| text.trim().to_owned())
        .map_err(|cause| DataError::Io { path: path.to_owned(), cause })
}
