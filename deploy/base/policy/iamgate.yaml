# For gateways, which route by Host. Never point a sidecar at this policy:
# its client could name any host, and so choose the rules it is judged by.
version: 1
selectBy: host
identity:
  issuers:
    - issuer: https://login.example.com
      audiences: [hr-portal]
      emailDomains: [example.com]
resources:
  - name: projects/hr/iap_web/compute/services/portal
    hosts: [hr.example.com]
    allowPolicy:
      version: 3
      bindings:
        - role: roles/iap.httpsResourceAccessor
          members: ["group:hr@example.com"]
        - role: roles/iap.httpsResourceAccessor
          members: ["domain:example.com"]
          condition:
            title: Staff read the handbook
            expression: request.path.startsWith('/handbook/')
