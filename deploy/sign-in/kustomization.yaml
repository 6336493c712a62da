# Gives every replica the Secret iamgate-sign-in, which you create.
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
                  - {name: IAMGATE_SESSION_KEY, value: /etc/iamgate-sign-in/session-key}
                  # Remove this for a public client.
                  - {name: IAMGATE_CLIENT_SECRET_FILE, value: /etc/iamgate-sign-in/client-secret}
                volumeMounts:
                  - {name: sign-in, mountPath: /etc/iamgate-sign-in, readOnly: true}
            volumes:
              - name: sign-in
                secret: {secretName: iamgate-sign-in}
