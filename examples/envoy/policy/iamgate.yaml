# A small company's shop, its customer records and its databases.
# The files named here are in Google Cloud's formats, as gcloud prints them.
version: 1

identity:
  issuers:
    - issuer: https://login.example.com
      audiences: [example-apps]
      emailDomains: [example.com, shop-ci.iam.gserviceaccount.com]

groups:
  shop-admins@example.com: [user:ana@example.com]
  support@example.com: [user:bo@example.com, group:contractors@example.com]
  on-call@example.com: [user:bo@example.com]
  contractors@example.com: [user:cy@example.com]

accessLevels: [office.yaml]
roles: [refunder.yaml]
boundaryPolicies: [ci-boundary.json]
boundaryBindings: [ci-boundary-binding.json]

resources:
  - name: organizations/100
    domains: [example.com]
    allowPolicy: organization.yaml
    denyPolicies: [personal-data.json]

  # Home of the deploy robot, which the boundary keeps inside projects/shop.
  - name: projects/shop-ci
    parent: organizations/100

  - name: projects/shop
    parent: organizations/100
  - name: projects/shop/iap_web/compute/services/store
    hosts: [shop.example.com]
    allowPolicy: store.yaml
  - name: projects/shop/iap_web/compute/services/api
    hosts: [api.example.com]
    allowPolicy: api.yaml
  - name: projects/shop/iap_tunnel/zones/a/instances/databases
    # The first is where Envoy's TCP listener is; the second is asked for with CONNECT.
    destinations: [127.0.0.1, orders.internal]
    allowPolicy: databases.yaml
  - name: projects/shop/iap_tunnel/zones/a/instances/prod
    destinations: [prod.internal]

  - name: projects/crm
    parent: organizations/100
    tags: {100/data: personal}
  - name: projects/crm/iap_web/compute/services/customers
    hosts: [customers.example.com]
    allowPolicy: customers.yaml

# Nobody has standing access to SSH. Whoever is on call asks for it, and an admin approves.
entitlements:
  - name: prod-ssh
    resource: projects/shop/iap_tunnel/zones/a/instances/prod
    eligible: [group:on-call@example.com]
    approvers: [group:shop-admins@example.com]
    requireJustification: true
    maxDuration: 1h
    roles:
      - role: roles/iap.tunnelResourceAccessor
        condition: {title: SSH only, expression: destination.port == 22}
