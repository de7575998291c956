use super::*;

#[test]
fn three_keys_make_a_plain_proxy() {
    let service = compile("name = 'a'\norigin = 'http://h:1/'\npath = '/api/'");
    assert_eq!(outcome(&service, &post(find())), "no-operation");
    let claimed = ["/api", "/api/x", "/apix", "/"].map(|path| service.claims(path));
    assert_eq!(claimed, [true, true, false, false]);
}

#[test]
fn a_mistake_is_reported_with_its_line_and_a_remedy() {
    for (right, wrong, remedy) in [
        ("ttl =", "tll =", "expected one of `name`"),
        ("\"5m\"", "300", "with its unit"),
        ("\"5m\"", "\"0s\"", "give one from 1ms"),
        ("name = \"places\"", "name = \"a/b\"", "use up to 64 letters"),
        ("9000\"", "9000/soap11\"", "move \"/soap11\" to `path`"),
        ("9000\"", "90000\"", "write http://HOST:PORT"),
        ("http://127", "http://user:secret@127", "no user name"),
        ("\"/soap11\"", "\"soap11\"", "start it with `/`"),
        ("max = 90", "max = \"north\"", "write a finite number"),
        ("name = \"lon\"", "name = \"lat\"", "rename one"),
        ("/p:FindPlaces", "/q:FindPlaces", "prefix"),
        ("xpath:/*/*/p:FindPlaces", "//p:FindPlaces", "write xpath:EXPRESSION"),
        ("lon = { low", "long = { low", "use one of: lat, lon"),
        ("low = \"xpath://p:west\", ", "", "give `low` and `high`"),
        ("xpath://p:west", "xpath://p:west + 1", "use a stylesheet"),
        ("xpath:p:id", "xpath://p:id", "start from the record, as in \"xpath:p:id\""),
        ("order = \"id\"", "order = \"name\"", "write \"id\""),
        ("writes = true", "writes = 1", "give true"),
    ] {
        let line = PLACES.lines().position(|line| line.contains(right)).unwrap() + 1;
        let broken = Definition::new("places.toml", &PLACES.replacen(right, wrong, 1));
        let error = broken.compile().unwrap_err().to_string();
        assert!(error.starts_with(&format!("places.toml:{line}: ")), "{wrong}: {error}");
        assert!(error.contains(remedy), "{wrong}: {error}");
    }
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("places.toml");
    let load = |bytes: Vec<u8>| {
        std::fs::write(&path, bytes).unwrap();
        Definition::load(&path)
    };
    for bytes in [
        format!("\u{FEFF}{PLACES}").into_bytes(),
        PLACES.replace('\n', "\r\n").into_bytes(),
        utf16(PLACES),
        latin1(&format!("# Städte\n{PLACES}")),
    ] {
        let service = load(bytes).unwrap().compile().unwrap();
        assert_eq!(outcome(&service, &post(find())), "lat=10..20,lon=30..40");
    }
    // In a value, the code page would have to be guessed.
    let error =
        load(latin1(&format!("# Städte\n{}", PLACES.replace(":places", ":städte")))).unwrap_err();
    assert_eq!((error.line, error.message.contains("save the file as UTF-8")), (Some(10), true));
}
