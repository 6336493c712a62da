version: 1
identity:
  issuers:
    - issuer: http://127.0.0.1:9400
      audiences: [iamgate]
      emailDomains: [example.com]
  signIn:
    issuer: http://127.0.0.1:9400
    clientId: iamgate
    scopes: [openid, email, groups]
    # One redirect URI serves both apps. The console has its own.
    redirectUrl: https://wiki.localhost:10000/_iamgate/callback
resources:
  - name: projects/intranet
  - name: projects/intranet/iap_web/compute/services/wiki
    parent: projects/intranet
    hosts: [wiki.localhost]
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
        - role: roles/iap.httpsResourceAccessor
          members: [allUsers]
          condition:
            title: Public pages, and CORS preflights
            expression: request.path.startsWith('/public/') || request.method == 'OPTIONS'
  - name: projects/intranet/iap_web/compute/services/tasks
    parent: projects/intranet
    hosts: [tasks.localhost]
    allowPolicy:
      bindings:
        - role: roles/iap.httpsResourceAccessor
          members: [domain:example.com]
entitlements:
  - name: wiki-admin
    resource: projects/intranet/iap_web/compute/services/wiki
    eligible: [domain:example.com]
    approvers: [group:wiki-admins@example.com]
    roles: [{role: roles/iap.httpsResourceAccessor}]
    maxDuration: 1h
    requireJustification: true
