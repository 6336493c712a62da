# Outside a mesh: puts the API and checks on TLS, from the Secret iamgate-tls, which you create.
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
                  - {name: IAMGATE_TLS_CERT, value: /etc/iamgate-tls/tls.crt}
                  - {name: IAMGATE_TLS_KEY, value: /etc/iamgate-tls/tls.key}
                  - {name: IAMGATE_API_ALLOW_PLAINTEXT, $patch: delete}
                volumeMounts:
                  - {name: tls, mountPath: /etc/iamgate-tls, readOnly: true}
            volumes:
              - name: tls
                secret: {secretName: iamgate-tls}
