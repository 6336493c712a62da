# Serves the console, where people ask for access and approve it. Use it with ../sign-in.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - target: {kind: Deployment, name: iamgate}
    patch: |-
      apiVersion: apps/v1
      kind: Deployment
      metadata:
        name: iamgate
      spec:
        template:
          spec:
            containers:
              - name: iamgate
                env:
                  # Where your gateway publishes it. No app may share this host.
                  - {name: IAMGATE_CONSOLE_URL, value: "https://console.example.com"}
                  - {name: IAMGATE_CONSOLE, value: "0.0.0.0:9194"}
                  # It is plain text until a mesh or ../tls encrypts it.
                  - {name: IAMGATE_CONSOLE_ALLOW_PLAINTEXT, value: "true"}
                ports:
                  - {name: http-console, containerPort: 9194}
  - target: {kind: Service, name: iamgate}
    patch: |-
      - op: add
        path: /spec/ports/-
        value: {name: http-console, port: 9194, targetPort: http-console}
  - target: {kind: NetworkPolicy, name: iamgate}
    patch: |-
      - op: add
        path: /spec/ingress/-
        value:
          from: [{namespaceSelector: {matchLabels: {iamgate/console: allowed}}}]
          ports: [{port: 9194}]
