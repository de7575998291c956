//! The settings for a mesh that organises itself.

use cellway_mapping::BaseUrl;
use cellway_protocol::directory::Forwarding;

/// How a router takes part in a mesh.
#[derive(Clone, Debug)]
pub struct Joining {
    /// Mesh URLs of any members.
    pub join: Vec<BaseUrl>,
    /// It joins others, and yet calls the origins of services of its own.
    pub is_root: bool,
    /// Its mesh URL for others, if that is not the address that it listens on.
    pub advertise: Option<BaseUrl>,
    pub features: Vec<f64>,
    /// Measurements are read through candidate caches in coordinate space, and not along the tree.
    pub measures_by_squares: bool,
    pub cache_radius: u32,
    /// How many steps from neighbour to neighbour it looks; 0 for none.
    pub lookaround: u32,
    pub range_directory: Option<Forwarding>,
    pub acceptable_fit: f64,
    pub warms_up: bool,
    pub role: Role,
}

/// Whether others should take a router as their parent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Any,
    /// Never.
    Leaf,
    /// Wherever it is about as near as any other.
    Hub,
}

impl Default for Joining {
    fn default() -> Self {
        Self {
            join: Vec::new(),
            is_root: false,
            advertise: None,
            features: Vec::new(),
            measures_by_squares: false,
            cache_radius: 1,
            lookaround: 1,
            range_directory: None,
            acceptable_fit: 0.1,
            warms_up: false,
            role: Role::Any,
        }
    }
}
