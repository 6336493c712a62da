use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;
use tokio::runtime::Handle;

use super::verify;
use crate::identity::TokenFailure::UnknownKey;
use crate::identity::testing::{NOW, Provider, identity};
use crate::identity::{Authenticator, KeyFetcher};
use crate::policy::{Issuer, KeySource};

/// Answers every request on loopback with the text that it holds.
async fn site() -> (String, Arc<Mutex<String>>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (url, page) = (format!("http://{}", listener.local_addr().unwrap()), Arc::new(Mutex::new(String::new())));
    let served = Arc::clone(&page);
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            let mut lines = BufReader::new(&mut stream).lines();
            while lines.next_line().await.is_ok_and(|line| line.is_some_and(|line| !line.is_empty())) {}
            let body = served.lock().unwrap().clone();
            let _ = stream.write_all(format!("HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n{body}").as_bytes()).await;
        }
    });
    (url, page)
}

async fn following(url: String) -> (Arc<Authenticator>, Arc<KeyFetcher>) {
    let refresh_interval = Duration::from_secs(3600);
    let fetcher = Arc::new(KeyFetcher { runtime: Some(Handle::current()), refresh_interval, ..KeyFetcher::default() });
    let issuer = Issuer { keys: KeySource::Uri(url), ..Provider::new().issuer() };
    let authenticator = Authenticator::new(&identity(&[issuer]), &fetcher, &[]);
    authenticator.keys_tried().await;
    (authenticator, fetcher)
}

#[tokio::test]
async fn an_unknown_key_causes_one_fetch_which_withdraws_the_old_key() {
    let ((url, page), old, new) = (site().await, Provider::new(), Provider::new());
    *page.lock().unwrap() = old.key_set().to_string();
    let (authenticator, fetcher) = following(url).await;
    let (old_token, new_token) = (old.token(json!({})), new.token(json!({})));
    assert!(verify(&authenticator, &old_token).is_ok());

    *page.lock().unwrap() = new.key_set().to_string();
    assert!(authenticator.verify(&new_token, NOW).unwrap().err().unwrap().fetch.is_some());
    assert_eq!(verify(&authenticator, &new_token).err(), Some(UnknownKey));
    authenticator.keys_tried().await;
    assert_eq!(fetcher.successes.get(), 2);
    assert!(verify(&authenticator, &new_token).is_ok());
    assert_eq!(verify(&authenticator, &old_token).err(), Some(UnknownKey));
}

#[tokio::test]
async fn a_broken_answer_leaves_the_last_keys_and_an_empty_set_withdraws_them() {
    for (answer, error, is_kept) in [
        ("<html>".to_owned(), "not JSON", true),
        ("{}".to_owned(), "no list named", true),
        (" ".repeat(2 << 20), "larger than 1 MiB", true),
        (r#"{"keys": []}"#.to_owned(), "no usable key", false),
    ] {
        let ((url, page), provider) = (site().await, Provider::new());
        *page.lock().unwrap() = provider.key_set().to_string();
        let (authenticator, _) = following(url).await;
        *page.lock().unwrap() = answer;
        assert!(verify(&authenticator, &Provider::new().token(json!({}))).is_err());
        authenticator.keys_tried().await;
        let status = authenticator.status().remove(0);
        assert!(status.error.as_ref().unwrap().contains(error), "{status:?}");
        assert_eq!(verify(&authenticator, &provider.token(json!({}))).is_ok(), is_kept, "{error}");
    }
}

#[tokio::test]
async fn discovery_must_describe_the_issuer_that_was_asked() {
    let ((url, page), fetcher) = (site().await, KeyFetcher::default());
    *page.lock().unwrap() = json!({"issuer": url, "jwks_uri": url, "keys": []}).to_string();
    let issuer = |issuer| Issuer { issuer, keys: KeySource::Discovery, ..Provider::new().issuer() };
    assert_eq!(fetcher.fetch(&issuer(url.clone()), |_| ()).await.unwrap()["keys"], json!([]));
    let error = fetcher.fetch(&issuer(format!("{url}/tenant")), |_| ()).await.unwrap_err();
    assert!(error.contains("describes the issuer"), "{error}");
}
