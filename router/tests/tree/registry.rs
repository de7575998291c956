//! A root's registry when its file is damaged. `tests/interop` has the stories with etcd.

use std::fs;

use cellway_router::{Config, Router};

use crate::scripted::assert_has;
use crate::world::*;

#[tokio::test]
async fn a_damaged_registry_stops_the_start_with_its_name_and_a_remedy() {
    let data = tempfile::tempdir().unwrap();
    let start = || Router::start(Config { data: Some(data.path().into()), ..config("root") });
    let root = start().await.unwrap();
    let toml = "name = 'maps'\npath = '/maps'\norigin = 'http://127.0.0.1:9'";
    assert_eq!(admin(&root, "POST", "services", toml).await.status, 200);
    root.stop().await;
    let file = data.path().join("registry.redb");
    until("the file is closed", async || redb::ReadOnlyDatabase::open(&file).is_ok()).await;

    let sound = fs::read(&file).unwrap();
    let zeroed = [&sound[..4096], &vec![0; sound.len() - 4096]].concat();
    let mut altered = sound.clone();
    for at in (0..sound.len()).filter(|&at| sound[at..].starts_with(b"/maps")) {
        altered[at + 1] = b'c';
    }
    for damaged in [&zeroed[..], &altered, &sound[..sound.len() / 2], &sound[..100], b"a note"] {
        fs::write(&file, damaged).unwrap();
        let error = start().await.err().expect("a damaged file is refused").to_string();
        assert_has(error.clone(), "registry.redb is damaged");
        assert_has(error, "restore it from a backup");
    }
    fs::write(&file, sound).unwrap();
    assert_eq!(start().await.unwrap().status().services.len(), 1);
}
