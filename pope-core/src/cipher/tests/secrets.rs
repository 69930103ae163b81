use super::*;

#[test]
fn an_exported_key_reads_back_in_either_case_and_with_space_around_it() {
    let key = Key::generate().unwrap();
    let text = key.export();
    assert_eq!(Key::parse(&text).unwrap(), key);
    assert_eq!(Key::parse(&format!(" {}\r\n", text.to_uppercase())).unwrap(), key);
    assert_ne!(Key::generate().unwrap(), key);
}

#[test]
fn every_mistyped_character_is_caught_and_the_key_is_not_shown() {
    let text = Key::generate().unwrap().export();
    for at in 0..text.len() {
        let slips = ["q", "p", "1", "b", "!", "é", "", "qq"];
        for slip in slips.map(|slip| [&text[..at], slip, &text[at + 1..]].concat()) {
            if slip != *text {
                let error = Key::parse(&slip).unwrap_err();
                assert_eq!(error.code(), Code::WrongKey);
                assert!(!error.message().contains(&text[20..28]));
            }
        }
    }
    assert_fails(Key::parse(""), Code::WrongKey, "starts with popekey1");
    assert_fails(Key::parse(&text[..60]), Code::WrongKey, "cut short");
    assert_fails(Key::parse(&format!("popekey1{}", "q".repeat(58))), Code::WrongKey, "checksum");
}

#[test]
fn debug_output_holds_no_secret() {
    let secrets: [Secret; 2] =
        [Key::generate().unwrap().into(), Passphrase::new("x").unwrap().into()];
    let header = header();
    let shown = format!("{secrets:?} {header:?}");
    assert_eq!(shown, "[Key(Key(..)), Passphrase(Passphrase(..))] Header(..)");
}

#[test]
fn an_empty_passphrase_is_refused() {
    assert_fails(Passphrase::new(""), Code::InvalidValue, "empty");
}

#[test]
fn clones_of_a_passphrase_derive_a_key_once() {
    let passphrase = Passphrase::new("correct horse").unwrap();
    let keys = [passphrase.clone(), passphrase].map(|p| p.key(p.stretch(RANDOM).unwrap()).unwrap());
    assert!(Arc::ptr_eq(&keys[0].0, &keys[1].0));
}
