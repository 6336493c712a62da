//! Kubernetes service accounts. Google writes `ns/NS/sa/NAME`, and a pod's token `system:serviceaccount:NS:NAME`.

const TOKEN_PREFIX: &str = "system:serviceaccount:";

/// Whether a pool, or its id alone, is that of a cluster's service accounts.
pub(crate) fn is_pool(pool: &str) -> bool {
    pool.ends_with(".svc.id.goog")
}

/// The namespace and name in a subject of either spelling.
pub(crate) fn account(subject: &str) -> Option<(&str, &str)> {
    match subject.strip_prefix(TOKEN_PREFIX) {
        Some(rest) => rest.split_once(':').filter(|(namespace, _)| is_label(namespace)),
        None => subject.strip_prefix("ns/")?.split_once("/sa/"),
    }
}

/// The same subject in the other spelling.
pub(crate) fn respell(subject: &str) -> Option<String> {
    let (namespace, name) = account(subject).filter(|(namespace, _)| is_label(namespace))?;
    Some(if subject.starts_with(TOKEN_PREFIX) {
        format!("ns/{namespace}/sa/{name}")
    } else {
        format!("{TOKEN_PREFIX}{namespace}:{name}")
    })
}

/// Like [`respell`], for the start of a subject.
pub(crate) fn respell_prefix(prefix: &str) -> Option<String> {
    respell(prefix).or_else(|| {
        if let Some(namespace) = prefix.strip_prefix(TOKEN_PREFIX) {
            return is_label(namespace).then(|| format!("ns/{namespace}"));
        }
        let rest = prefix.strip_prefix("ns/")?;
        let (namespace, end) = match rest.split_once('/') {
            Some((namespace, more)) => "sa".starts_with(more).then_some((namespace, ":"))?,
            None => (rest, ""),
        };
        is_label(namespace).then(|| format!("{TOKEN_PREFIX}{namespace}{end}"))
    })
}

/// Whether a namespace has neither spelling's separator, so that each subject has one reading.
fn is_label(namespace: &str) -> bool {
    !namespace.contains(['/', ':'])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_gives_the_other() {
        for (google, token) in [("ns/hr/sa/job", "hr:job"), ("ns/hr/sa/", "hr:"), ("ns/h", "h"), ("ns/", "")] {
            let token = format!("{TOKEN_PREFIX}{token}");
            assert_eq!(respell_prefix(google), Some(token.clone()));
            assert_eq!(respell_prefix(&token).as_deref(), Some(google));
        }
        assert_eq!(respell_prefix("ns/hr/").as_deref(), Some("system:serviceaccount:hr:"));
    }

    #[test]
    fn a_subject_cannot_pass_for_one_of_another_namespace() {
        for subject in ["system:serviceaccount:hr/sa/x:job", "ns/hr:x/sa/job", "system:serviceaccount:hr", "job"] {
            assert_eq!(respell(subject), None, "{subject}");
        }
    }
}
