const fromBase64url = (text) => Uint8Array.from(atob(text.replaceAll('-', '+').replaceAll('_', '/')), (c) => c.charCodeAt(0));

/** Subscribes this browser under a VAPID public key. Call it from a click: browsers refuse to ask otherwise. */
async function subscribe(publicKey) {
  if (!('PushManager' in window)) {
    throw new Error('This page cannot use push. It needs HTTPS or localhost, and on iOS a Home Screen icon.');
  }
  if ((await Notification.requestPermission()) !== 'granted') {
    throw new Error('Notifications are not allowed for this site.');
  }
  await navigator.serviceWorker.register('service-worker.js');
  const { pushManager } = await navigator.serviceWorker.ready;
  const applicationServerKey = fromBase64url(publicKey);

  // A subscription is bound to one key for life, so after a rotation it has to be replaced.
  const existing = await pushManager.getSubscription();
  if (existing && new Uint8Array(existing.options.applicationServerKey).join() !== applicationServerKey.join()) {
    await existing.unsubscribe();
  }
  return pushManager.subscribe({ userVisibleOnly: true, applicationServerKey });
}

document.querySelector('form').addEventListener('submit', async (event) => {
  event.preventDefault();
  const status = document.querySelector('pre');
  try {
    // A real site posts this JSON to its own server, and stores it with the user and the key's name.
    status.textContent = JSON.stringify(await subscribe(event.target.elements.key.value.trim()), null, 2);
  } catch (error) {
    status.textContent = error.message;
  }
});
