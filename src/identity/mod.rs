pub(crate) fn check(_: &crate::policy::Identity, _: &mut crate::policy::Diagnostics) {}
