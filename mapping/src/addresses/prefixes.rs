//! Maps paths for an origin that lies under another prefix than its clients use.

use http::uri::PathAndQuery;

use crate::{BaseUrl, Service};

impl Service {
    /// What clients have at the start of each path, and the origin does not.
    pub fn stripped_path(&self) -> Option<&str> {
        Some(self.path.trim_end_matches('/')).filter(|path| self.strips_path && !path.is_empty())
    }

    /// The target to send to `origin`, if that is not the client's own.
    pub(crate) fn origin_target(
        &self,
        target: &PathAndQuery,
        origin: &BaseUrl,
    ) -> Option<PathAndQuery> {
        if self.stripped_path().is_none() && origin.prefix().is_empty() {
            return None;
        }
        let rest = target.as_str().strip_prefix(self.stripped_path().unwrap_or_default())?;
        joined(origin.prefix(), rest).parse().ok()
    }

    /// What clients know one of the origin's absolute paths as, if that differs.
    pub fn public_path(&self, path: &str) -> Option<String> {
        let prefix = self.origins.first()?.prefix();
        let is_moved = self.stripped_path().is_some() || !prefix.is_empty();
        if !is_moved || !path.starts_with('/') || path.starts_with("//") {
            return None;
        }
        let rest = path
            .strip_prefix(prefix)
            .filter(|it| it.is_empty() || it.starts_with(['/', '?', '#']))?;
        Some(joined(self.stripped_path().unwrap_or_default(), rest))
            .filter(|it| !it.starts_with("//"))
    }
}

fn joined(prefix: &str, rest: &str) -> String {
    let is_rooted = !prefix.is_empty() || rest.starts_with('/');
    format!("{}{prefix}{rest}", if is_rooted { "" } else { "/" })
}
