<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform"
    xmlns:p="urn:places" exclude-result-prefixes="p">
  <xsl:template match="/">
    <xsl:variable name="c" select="//p:centre"/>
    <range dimension="lat" low="{$c/@lat - $c/@radius}" high="{$c/@lat + $c/@radius}"/>
    <range dimension="lon" low="{$c/@lon - 2 * $c/@radius}" high="{$c/@lon + 2 * $c/@radius}"/>
  </xsl:template>
</xsl:stylesheet>
