# Unlike a Deployment, a StatefulSet starts no new pod until the old one is known to have ended.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: gridmend
spec:
  replicas: 1 # A second instance for the site would exit.
  serviceName: gridmend
  podManagementPolicy: Parallel # So that a pod that never got ready can be replaced.
  template:
    metadata:
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9470"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false # Their variables would begin with GRIDMEND_, as settings do.
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: gridmend
          image: gridmend
          env:
            - { name: GRIDMEND_CONFIG, value: /etc/gridmend/gridmend.toml }
          ports:
            - { name: http, containerPort: 9470 }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 150
          # Not /readyz: a restart does not bring back a lost broker.
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 5
            timeoutSeconds: 5
          # No limit on CPU: a throttled solver overruns its budget.
          resources:
            requests: { cpu: "1", memory: 1Gi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: journal, mountPath: /var/lib/gridmend }
            - { name: settings, mountPath: /etc/gridmend, readOnly: true }
            - { name: secrets, mountPath: /run/secrets/gridmend, readOnly: true }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - name: settings
          configMap: { name: gridmend }
        - name: secrets
          secret: { secretName: gridmend, defaultMode: 288 } # 0440
        - name: tmp
          emptyDir: { medium: Memory, sizeLimit: 128Mi }
  volumeClaimTemplates:
    - metadata:
        name: journal
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 1Gi }
