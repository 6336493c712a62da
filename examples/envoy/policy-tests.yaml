# iamgate test --policy examples/envoy/policy examples/envoy/policy-tests.yaml

- name: anyone sees a product
  request: {url: "https://shop.example.com/products/kettle"}
  expect: allow
- name: a stranger does not see orders
  request: {url: "https://shop.example.com/orders"}
  expect: deny
- name: a public prefix is no way into the admin pages
  request: {url: "https://shop.example.com/products/../admin", sourceIp: 192.0.2.8}
  expect: deny
- name: staff see orders
  request: {principal: "user:bo@example.com", url: "https://shop.example.com/orders/7"}
  expect: allow

- name: an admin in the office opens the admin pages
  request: {principal: "user:ana@example.com", url: "https://shop.example.com/admin", sourceIp: 192.0.2.8}
  expect: allow
- name: an admin at home does not
  request: {principal: "user:ana@example.com", url: "https://shop.example.com/admin", sourceIp: 203.0.113.5}
  expect: deny
- name: nor do other staff in the office
  request: {principal: "user:bo@example.com", url: "https://shop.example.com/admin", sourceIp: 192.0.2.8}
  expect: deny

- name: support sees customers
  request: {principal: "user:bo@example.com", url: "https://customers.example.com/"}
  expect: allow
- name: a contractor in support is denied personal data
  request: {principal: "user:cy@example.com", url: "https://customers.example.com/"}
  expect: deny
- name: the same contractor sees orders
  request: {principal: "user:cy@example.com", url: "https://shop.example.com/orders"}
  expect: allow

- name: the robot probes the shop
  request:
    principal: serviceAccount:deploy@shop-ci.iam.gserviceaccount.com
    url: https://shop.example.com/healthz
  expect: allow
- name: its boundary keeps the robot from other projects
  request:
    principal: serviceAccount:deploy@shop-ci.iam.gserviceaccount.com
    url: https://customers.example.com/healthz
  expect: deny

- name: support refunds 100 euros
  request:
    principal: user:bo@example.com
    url: https://api.example.com/v1/orders/7/refund
    permission: shop.refunds.create
    api: {example.com/refundEuros: "100"}
  expect: allow
- name: support does not refund 101 euros
  request:
    principal: user:bo@example.com
    url: https://api.example.com/v1/orders/7/refund
    permission: shop.refunds.create
    api: {example.com/refundEuros: "101"}
  expect: deny
- name: support does not refund an unknown amount
  request:
    principal: user:bo@example.com
    url: https://api.example.com/v1/orders/7/refund
    permission: shop.refunds.create
  expect: deny
- name: an admin refunds any amount
  request:
    principal: user:ana@example.com
    url: https://api.example.com/v1/orders/7/refund
    permission: shop.refunds.create
  expect: allow

- name: the office reaches the reports database
  request: {destination: "127.0.0.1:10001", sourceIp: 192.0.2.8}
  expect: allow
- name: the office does not reach the next port
  request: {destination: "127.0.0.1:10002", sourceIp: 192.0.2.8}
  expect: deny
- name: an admin tunnels to the orders database
  request: {principal: "user:ana@example.com", destination: "orders.internal:5432"}
  expect: allow
- name: nobody has standing access to SSH
  request: {principal: "user:ana@example.com", destination: "prod.internal:22"}
  expect: deny
