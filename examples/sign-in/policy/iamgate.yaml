version: 1
identity:
  issuers:
    # With no jwksFile or jwksUri, the keys are found by discovery.
    - issuer: http://127.0.0.1:9400
      audiences: [wiki] # Envoy's client id
      emailDomains: [example.com]
  cookie: id_token # as `cookie_names` in envoy.yaml
resources:
  - name: projects/wiki/iap_web/compute/services/wiki
    hosts: [localhost]
    allowPolicy:
      version: 3
      bindings:
        - role: roles/iap.httpsResourceAccessor
          members: [domain:example.com]
          condition:
            title: Staff read the wiki
            expression: request.path == '/' || request.path.startsWith('/pages/')
        # The provider says who is in this group, in the token's `groups` claim.
        - role: roles/iap.httpsResourceAccessor
          members: [group:wiki-admins@example.com]
